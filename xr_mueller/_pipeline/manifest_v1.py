"""The request digest of version 1 of `.xr-mueller.json`, by which `each` still recognises targets that have one.

That version hashed the `repr` of the objects that held the options. This module spells out the same text, so its
results must never change.
"""

import hashlib
from collections.abc import Mapping

from xr_mueller._core.duck_arrays import hash_number_or_array
from xr_mueller._pipeline.camera import Camera, is_lazy_level
from xr_mueller._pipeline.fingerprint import hash_values
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._pipeline.source import Source

_V1_ADDITIONS = ("h_a_alpha", "purity", "psi_delta", "differential", "lu_chipman")
_V1_OPTIONS = {
    "method", "tol", "noise", "partial", "complete", "repair", "mask_only", "add", "reflection", "instrument",
    "dark", "saturation", "var", "dims", "group", "format", "concat_dim", "encoding", "decimal", "delimiter",
    "chunks", "compression", "zarr_format",
}  # fmt: skip


class _Repr(str):
    """Stands for an object that has this text as its repr."""

    def __repr__(self) -> str:
        return str(self)


def hash_request_v1(source: Source, *, is_filter: bool) -> str | None:
    """Return the digest, or None if version 1 had none for such a run: with a lazy array or a later option."""
    options = source.options
    camera_digest = _hash_camera(source.camera) if source.camera else ""
    tolerance = options.tolerance
    if camera_digest is None or getattr(tolerance, "chunks", None) is not None:
        return None
    if not options.to_canonical().keys() <= _V1_OPTIONS or not set(options.add) <= set(_V1_ADDITIONS):
        return None
    return hash_values(
        [path.path for path in source.paths],
        sorted(options.read_keywords.items()),
        camera_digest,
        source.grid.labels if source.grid else None,
        (_format_recipe(options), hash_number_or_array(tolerance)) if is_filter else None,
        sorted(map(repr, options.chunks.items())) if isinstance(options.chunks, Mapping) else None,
        (options.compression or "lz4", int(options.zarr_format), None),
    )


def _format_recipe(options: FilterOptions) -> _Repr:
    add = tuple(name for name in _V1_ADDITIONS if name in options.add)
    return _Repr(
        f"Recipe(method={options.method!r}, tol=None, repair={options.repair!r}, "
        f"mask_only={options.mask_only!r}, add={add!r}, var={options.var!r}, dims={options.dims!r}, "
        f"partial={options.partial!r}, complete={options.complete!r}, reflection={options.reflection!r}, "
        "renamed=())"
    )


def _hash_camera(camera: Camera) -> str | None:
    digest = hashlib.sha256(camera.instrument._digest.encode())
    for name, level in camera.levels.items():
        if not is_lazy_level(level):
            digest.update(hash_number_or_array(level))
        elif name not in camera.file_names:  # no file shows whether this lazy array has changed
            return None
    return digest.hexdigest()
