"""NeXus ellipsometry: ``measured_data`` is (measurement, observable, spectrum), and ``data_type`` says of what."""

from collections.abc import Mapping
from importlib.util import find_spec
from posixpath import basename, dirname

import xarray as xr

from xr_mueller._core.axes import name_and_unit
from xr_mueller._core.order import as_text
from xr_mueller._errors import MuellerError, listing
from xr_mueller._fs.path import Place
from xr_mueller._sources.formats import hdf5
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Arrays, Format, Probe
from xr_mueller._sources.stored import SCALES

_DATA = "measured_data"


def recognises(probe: Probe) -> bool:
    if not probe.is_hdf5() or find_spec("h5py") is None:
        return False
    with hdf5.opened(probe.place) as root:
        entries = [entry for entry in _groups(root) if "definition" in entry]
        return any({_DATA, "data_type"} <= set(group) for entry in entries for group in _groups(entry))


def _groups(parent: Mapping[str, object]) -> list[Mapping[str, object]]:
    hard = [name for name in parent if not hasattr(parent.get(name, getlink=True), "path")]  # type: ignore[call-overload]
    return [node for node in map(parent.get, hard) if isinstance(node, Mapping)]


def open_nexus(place: Place, options: Options) -> Arrays:
    found = hdf5.open_hdf5(place, options)
    if options.var is not None and basename(options.var.rstrip("/")) != _DATA:
        return found
    arrays, within = dict(found.arrays), options.folder
    paths = [
        p
        for p in arrays
        if p.startswith(within) and f"/{p}".endswith(f"/{(options.var or _DATA).strip('/')}")
    ]
    kinds = {
        p: " ".join(as_text(arrays[key].values.ravel())[:1])
        for p in paths
        if (key := f"{dirname(p)}/data_type") in arrays
    }
    matrices = [path for path, kind in kinds.items() if "mueller" in kind.lower()]
    if not matrices:
        raise MuellerError(
            f"{place.name!r} holds {listing(set(kinds.values())) or 'no measured_data'}, and no Mueller matrix. "
            "Export the Mueller matrix data, or check group=, or --group."
        )
    kept = {path: array for path, array in arrays.items() if array.dtype.kind not in "iuf" or array.ndim < 2}
    for path in matrices:
        kept[path] = _labelled(path, arrays)
        for dim, (scale,) in kept[path].encoding[SCALES].items():
            # Under the name of its axis, since that is what names the coordinate.
            kept[alias := f"#{path}/{dim}"] = arrays[scale]
            kept[path].encoding[SCALES][dim] = [alias]
    return found._replace(arrays=kept)


def _labelled(path: str, arrays: Mapping[str, xr.Variable]) -> xr.Variable:
    """The data with names for its axes, and with the fields that label them as their scales."""
    data = arrays[path].copy(deep=False)
    if data.ndim < 2 or data.shape[-2] != 16:  # not as the standard has it, so it is an array like any other
        data.encoding = data.encoding | {SCALES: {}}
        return data
    dims, scales = [f"dim_{k}" for k in range(data.ndim - 3)] + ["measurement", "element", "spectrum"], {}
    dims = dims[-data.ndim :]
    for other, array in arrays.items():
        if dirname(other) == dirname(path) and other.endswith("_spectrum") and array.shape == data.shape[-1:]:
            dims[-1] = name_and_unit(basename(other).removesuffix("_spectrum"))[0] or "spectrum"
            scales[dims[-1]] = [other]
    angles = f"{path.partition('/')[0]}/instrument/angle_of_incidence"
    if angles in arrays and data.ndim > 2 and arrays[angles].size == data.shape[-3]:
        dims[-3], scales["angle"] = "angle", [angles]
    elif angles in arrays and arrays[angles].size == 1:
        scales["angle"] = [angles]
    data.dims, data.encoding = tuple(dims), data.encoding | {SCALES: scales}
    return data


NEXUS = Format("nexus", "a NeXus ellipsometry file", open_nexus, recognises, "var group dims")
