"""The digest by which version 1 of `.xr-mueller.json` names a run, so that `each` still knows those targets.

That version hashed the `repr` of the objects that held the options. This module spells out the same text, and so
nothing in it may change.
"""

import hashlib
from collections.abc import Mapping

import xarray as xr

from xr_mueller._core.duck_arrays import fingerprint, is_chunked, strip_units
from xr_mueller._pipeline.camera import Camera
from xr_mueller._pipeline.manifest import digest_of
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._pipeline.source import Source

_ADDITIONS = ("h_a_alpha", "purity", "psi_delta", "differential", "lu_chipman")
_OPTIONS = {
    "method", "tol", "noise", "partial", "complete", "repair", "mask_only", "add", "reflection", "instrument",
    "dark", "saturation", "var", "dims", "group", "format", "concat_dim", "encoding", "decimal", "delimiter",
    "chunks", "compression", "zarr_format",
}  # fmt: skip


class _Text(str):
    """Text that stands for an object with this repr."""

    def __repr__(self) -> str:
        return str(self)


def order_digest_v1(source: Source, *, filtering: bool) -> str | None:
    """None if version 1 could not name such a run: it has a lazy array, or an option that came later."""
    options = source.options
    camera = _camera_digest(source.camera) if source.camera else ""
    tolerance = options.tolerance
    is_lazy = getattr(tolerance, "chunks", None) is not None
    if camera is None or is_lazy or not options.to_form().keys() <= _OPTIONS:
        return None
    if not set(options.add) <= set(_ADDITIONS):
        return None
    return digest_of(
        [place.path for place in source.places],
        sorted(options.reading.items()),
        camera,
        source.grid and source.grid.labels,
        (_recipe_text(options), fingerprint(tolerance)) if filtering else None,
        sorted(map(repr, options.chunks.items())) if isinstance(options.chunks, Mapping) else None,
        (options.compression or "lz4", int(options.zarr_format), None),
    )


def _recipe_text(options: FilterOptions) -> _Text:
    add = tuple(name for name in _ADDITIONS if name in options.add)
    return _Text(
        f"Recipe(method={options.method!r}, tol=None, repair={options.repair!r}, "
        f"mask_only={options.mask_only!r}, add={add!r}, var={options.var!r}, dims={options.dims!r}, "
        f"partial={options.partial!r}, complete={options.complete!r}, reflection={options.reflection!r}, "
        "renamed=())"
    )


def _camera_digest(camera: Camera) -> str | None:
    digest = hashlib.sha256(camera.instrument._digest.encode())
    for name, level in camera.levels.items():
        if not (isinstance(level, xr.DataArray) and is_chunked(strip_units(level.data))):
            digest.update(fingerprint(level))
        elif name not in camera.facts:  # a lazy array that no files vouch for
            return None
    return digest.hexdigest()
