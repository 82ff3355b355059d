"""NeXus ellipsometry files.

These are HDF5 files. Each top-level group is an entry, with a field `definition`. A group in the entry has the field
`measured_data`, of shape (measurement, observable, spectrum), and the field `data_type`, which says what the
observables are. A Mueller matrix has sixteen. The field NAME_spectrum in the same group labels the spectrum, and
the entry's `instrument/angle_of_incidence` may label the measurements.
"""

from __future__ import annotations

from collections.abc import Mapping
from importlib.util import find_spec
from posixpath import basename, dirname
from typing import TYPE_CHECKING

from xr_mueller._core.axes import parse_name_and_unit
from xr_mueller._core.coding import RawVariable
from xr_mueller._core.order import labels_to_text
from xr_mueller._errors import MuellerError, format_names, quote_path
from xr_mueller._fs.path import FsPath
from xr_mueller._io.arrays import with_dimension_scales
from xr_mueller._io.formats.hdf5 import open_h5py_file, open_hdf5
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import Arrays, FileSniffer, Reader

if TYPE_CHECKING:
    import h5py

_DATA_FIELD = "measured_data"
_TYPE_FIELD = "data_type"


def is_nexus(sniffer: FileSniffer) -> bool:
    """Return True for an HDF5 file with an entry that holds measured data and its type."""
    if not sniffer.is_hdf5() or find_spec("h5py") is None:
        return False
    with open_h5py_file(sniffer.path) as root:
        entries = [entry for entry in _list_subgroups(root) if "definition" in entry]
        groups = (group for entry in entries for group in _list_subgroups(entry))
        return any({_DATA_FIELD, _TYPE_FIELD} <= set(group) for group in groups)


def open_nexus(path: FsPath, options: ReadOptions) -> Arrays:
    """Describe the Mueller matrices of a file, with named axes, and all its vectors and texts.

    If `options.var` names another field than the measured data, describe the file as plain HDF5.
    """
    description = open_hdf5(path, options)
    if options.var is not None and basename(options.var.rstrip("/")) != _DATA_FIELD:
        return description
    arrays = description.arrays
    # Other arrays of numbers are left out, so that they cannot be taken for the matrix.
    selected = {
        name: raw
        for name, raw in arrays.items()
        if raw.variable.dtype.kind not in "iuf" or raw.variable.ndim < 2
    }
    for name in _find_mueller_data(arrays, path.display_name, options):
        raw, scales = _name_axes(name, arrays)
        # A coordinate is named after its dimension scale, so each scale gets an alias with the name of its axis.
        aliases = {dim: f"#{name}/{dim}" for dim in scales}
        selected[name] = with_dimension_scales(raw, {dim: [alias] for dim, alias in aliases.items()})
        for dim, alias in aliases.items():
            selected[alias] = arrays[scales[dim]]
    return description._replace(arrays=selected)


def _list_subgroups(parent: h5py.Group) -> list[h5py.Group]:
    """Return the groups in a group, without following soft or external links."""
    stored_names = [name for name in parent if not hasattr(parent.get(name, getlink=True), "path")]
    return [node for node in map(parent.get, stored_names) if isinstance(node, Mapping)]


def _find_mueller_data(arrays: Mapping[str, RawVariable], file: str, options: ReadOptions) -> list[str]:
    """Return the paths of the measured data that `options` allow, and whose type is a Mueller matrix."""
    ending = "/" + (options.var or _DATA_FIELD).strip("/")
    data_types = {}
    for name in arrays:
        type_field = f"{dirname(name)}/{_TYPE_FIELD}"
        if name.startswith(options.group_prefix) and f"/{name}".endswith(ending) and type_field in arrays:
            words = labels_to_text(arrays[type_field].variable.values.ravel())
            data_types[name] = words[0] if words else ""
    found = [name for name, data_type in data_types.items() if "mueller" in data_type.lower()]
    if not found:
        present = format_names(set(data_types.values())) or "no measured_data"
        raise MuellerError(
            f"{quote_path(file)} holds {present}, and no Mueller matrix. "
            "Export the Mueller matrix data, or check group=, or --group."
        )
    return found


def _name_axes(name: str, arrays: Mapping[str, RawVariable]) -> tuple[RawVariable, dict[str, str]]:
    """Return the measured data at `name` with named axes, and the path of the field that labels each axis."""
    data = arrays[name].variable.copy(deep=False)
    if data.ndim < 2 or data.shape[-2] != 16:  # not as the standard says, so it is an array like any other
        return arrays[name], {}
    leading_dims = [f"dim_{axis}" for axis in range(data.ndim - 3)]
    dims = [*leading_dims, "measurement", "element", "spectrum"][-data.ndim :]
    scales = {}
    for other, raw in arrays.items():
        is_spectrum = dirname(other) == dirname(name) and other.endswith("_spectrum")
        if is_spectrum and raw.variable.shape == data.shape[-1:]:
            dims[-1] = parse_name_and_unit(basename(other).removesuffix("_spectrum"))[0] or "spectrum"
            scales[dims[-1]] = other

    entry = name.partition("/")[0]
    angles = f"{entry}/instrument/angle_of_incidence"
    if angles in arrays:
        angle_count = arrays[angles].variable.size
        if data.ndim > 2 and angle_count == data.shape[-3]:
            dims[-3] = "angle"
            scales["angle"] = angles
        elif angle_count == 1:
            scales["angle"] = angles
    data.dims = tuple(dims)
    return RawVariable(data, arrays[name].storage), scales


NEXUS = Reader("nexus", "a NeXus ellipsometry file", open_nexus, is_nexus, supported_options="var group dims")
