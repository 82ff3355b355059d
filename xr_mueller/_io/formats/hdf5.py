"""Plain HDF5 files, and those that MATLAB 7.3 and Octave write.

An HDF5 file is a tree of groups with arrays, called datasets, as its leaves. A dataset may have several paths,
through hard links, soft links or links to other files. Dimension scales are datasets that label the axes of
another. MATLAB and Octave store each array transposed. MATLAB marks its variables with the attribute MATLAB_class,
and Octave keeps each variable in a group, as the dataset "value".
"""

from __future__ import annotations

import posixpath
import threading
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from xr_mueller._compat.xarray import SliceKey
from xr_mueller._core.axes import AXIS_NAMES, make_unit_attrs, parse_name_and_unit
from xr_mueller._core.coding import VALUE_ATTRS, RawVariable
from xr_mueller._core.names import MIN_PREFIXED_ELEMENTS, parse_terms
from xr_mueller._core.radar_names import parse_plane_name
from xr_mueller._errors import MuellerError, MuellerFileNotFoundError, quote_path
from xr_mueller._fs.path import FsPath
from xr_mueller._gc import pause_gc
from xr_mueller._io.arrays import (
    ColumnMajorArray,
    check_data_size,
    to_raw_variable,
    with_dimension_scales,
    wrap_read_errors,
)
from xr_mueller._io.formats.hdf5_links import (
    ExternalData,
    find_external_data,
    has_external_data,
    make_unreachable_data_error,
)
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import Arrays, FileSniffer, Reader, import_optional

if TYPE_CHECKING:
    import h5py

_MATLAB_NUMERIC_CLASSES = ("double", "single", "int", "uint")  # as prefixes, so that "int" covers "int16"
_MAX_ELEMENT_LABELS = 16  # one for each element
_MAX_MATLAB_LABEL_LENGTH = 256

# One thread at a time reads by URL. Otherwise their pauses could overlap, and the garbage collector never run.
_REMOTE_READ_LOCK = threading.RLock()


def open_hdf5(path: FsPath, options: ReadOptions) -> Arrays:
    """Describe the datasets of a file, by their paths without the leading slash."""
    chosen_path = "/".join(part.strip("/") for part in (options.group, options.var) if part)
    arrays: dict[str, RawVariable] = {}
    with open_h5py_file(path) as root:
        datasets = _list_datasets(root, path, chosen_path)
        # A dimension scale may lie behind a link, or in another file. So it is identified by its id, not its name.
        names_by_id = {dataset.id: name for name, dataset in reversed(datasets.items())}
        for name, dataset in datasets.items():
            arrays.update(describe_dataset(path, name, dataset, names_by_id))
        uses_other_files = any(has_external_data(each) or each.file != root for each in datasets.values())
    # Values that were never written read as zeros, so only the file's size can expose a shape that is far too large.
    return Arrays(arrays, file_bytes=None if uses_other_files else path.size())


@contextmanager
def open_h5py_file(path: FsPath) -> Iterator[h5py.File]:
    """Open a local or remote file with h5py. An error inside the block becomes one that names the file."""
    library = import_optional("h5py", f"Reading {path.quoted_name}")
    with wrap_read_errors(path):
        if path.is_local:
            with library.File(path.path, "r") as root:
                yield root
        else:
            # h5py holds its global lock while fsspec's thread fetches. If the garbage collector freed an h5py
            # object in that thread, the thread would wait for the lock, and both would hang.
            with _REMOTE_READ_LOCK, pause_gc(), path.open() as file, library.File(file, "r") as root:
                yield root


def _list_datasets(root: h5py.File, path: FsPath, chosen_path: str) -> dict[str, h5py.Dataset]:
    """Return the datasets of a file, sorted by their paths, also those that only a link leads to.

    Each dataset is listed under its first path, and again under each alias that `_select_aliases` keeps.
    `chosen_path` is what the user's `group` and `var` name, or "".
    """
    import h5py

    datasets: dict[str, h5py.Dataset] = {}
    aliases: dict[str, h5py.Dataset] = {}
    seen = {root.id}
    pending_groups = [("", root)]
    pending_links: list[tuple[str, h5py.Group, str]] = []

    def visit(node_path: str, node: h5py.HLObject) -> None:
        """Record a dataset, or queue a group. A group is entered a second time only on the way to the chosen path."""
        is_new = node.id not in seen
        seen.add(node.id)
        if isinstance(node, h5py.Dataset):
            if is_new:
                datasets[node_path] = node
            else:
                aliases[node_path] = node
        elif isinstance(node, h5py.Group) and (is_new or f"{chosen_path}/".startswith(f"{node_path}/")):
            pending_groups.append((node_path, node))

    # Soft and external links are followed last, so that a dataset's first path is the one where it is stored.
    while pending_groups or pending_links:
        if pending_groups:
            group_path, group = pending_groups.pop()
            for key in group:
                name = key if isinstance(key, str) else key.decode(errors="replace")
                node_path = posixpath.join(group_path, name)
                if group.get(key, getlink=True, getclass=True) is h5py.HardLink:
                    visit(node_path, group[key])
                else:
                    pending_links.append((node_path, group, key))
        else:
            link_path, group, key = pending_links.pop()
            target = _follow_link(group, key, link_path, path, chosen_path)
            if target is not None:
                visit(link_path, target)
    return dict(sorted((datasets | _select_aliases(aliases, datasets, chosen_path)).items()))


def _follow_link(
    group: h5py.Group, key: str, link_path: str, path: FsPath, chosen_path: str
) -> h5py.HLObject | None:
    """Return the target of the link `group[key]`.

    If the target cannot be reached, raise if the link may be part of the matrix, and return None otherwise.
    """
    link = group.get(key, getlink=True)
    other_file = getattr(link, "filename", "")
    error_type = MuellerError
    if other_file and not path.is_local:
        problem = (
            f"another file, {quote_path(other_file)}, which cannot be reached by URL. Copy both to a disk"
        )
    else:
        try:
            return group[key]
        except (KeyError, OSError, RuntimeError):
            target = f"{other_file}:{link.path}".lstrip(":")
            problem = f"{quote_path(target)}, which is missing. Restore it"
            if other_file:
                error_type = MuellerFileNotFoundError
    if _names_element_or_plane(link_path) or _is_chosen(link_path, chosen_path):
        raise error_type(f"{link_path!r} of {path.quoted_name} is a link to {problem}.")
    return None


def _names_element_or_plane(node_path: str) -> bool:
    name = posixpath.basename(node_path)
    return bool(parse_terms([name]) or parse_plane_name(name))


def _is_chosen(node_path: str, chosen_path: str) -> bool:
    """Return True if a path ends with the path that the user chose, or lies below that path."""
    if not chosen_path:
        return False
    return f"/{node_path}".endswith(f"/{chosen_path}") or f"{node_path}/".startswith(f"{chosen_path}/")


def _select_aliases(
    aliases: Mapping[str, h5py.Dataset], datasets: Mapping[str, h5py.Dataset], chosen_path: str
) -> dict[str, h5py.Dataset]:
    """Return the aliases that add information: chosen ones, text, and those named as an axis, element or plane.

    Aliases that only repeat a whole set of elements would look like a second matrix. They are left out, unless the
    user has chosen a path.
    """
    repeated = _find_repeated_elements(aliases, datasets)
    selected = {}
    for alias, dataset in aliases.items():
        is_axis = parse_name_and_unit(posixpath.basename(alias))[0] in AXIS_NAMES
        is_new_element = _names_element_or_plane(alias) and (chosen_path or alias not in repeated)
        if _is_chosen(alias, chosen_path) or is_axis or dataset.dtype.kind in "SO" or is_new_element:
            selected[alias] = dataset
    return selected


def _find_repeated_elements(
    aliases: Mapping[str, h5py.Dataset], datasets: Mapping[str, h5py.Dataset]
) -> set[str]:
    """Return the aliases that form a set of elements with the same datasets, in the same order, as another set."""
    everything = {**datasets, **aliases}
    # For each prefix, the path of the element at each (row, column).
    element_sets: dict[str, dict[tuple[int, int], str]] = {}
    for node_path, term in parse_terms(everything).items():
        element_sets.setdefault(term.element.prefix, {})[term.row_col] = node_path

    def identify(elements: Mapping[tuple[int, int], str]) -> frozenset[Hashable]:
        return frozenset((position, everything[name].id) for position, name in elements.items())

    seen = {identify(each) for each in element_sets.values() if set(each.values()) <= datasets.keys()}
    repeated: set[str] = set()
    for elements in element_sets.values():
        if set(elements.values()) <= aliases.keys():
            identity = identify(elements)
            if identity in seen:
                repeated.update(elements.values())
            seen.add(identity)
    return repeated


def describe_dataset(
    path: FsPath,
    name: str,
    dataset: h5py.HLObject,
    names_by_id: Mapping[Hashable, str],
    stored_at: str = "",
) -> dict[str, RawVariable]:
    """Return the arrays that a dataset stands for, by their names: none, one, or sixteen for a MATLAB cell array.

    `name` is the path under which the dataset is listed. `stored_at` is its path in the file, if that differs.
    """
    if getattr(dataset, "shape", None) is None or name.startswith("#"):  # no array, or internal to MATLAB
        return {}
    attrs = read_attrs(dataset)
    matlab_class = str(attrs.pop("MATLAB_class", ""))
    unit = attrs.pop("units", attrs.pop("unit", ""))
    attrs |= make_unit_attrs(unit if isinstance(unit, str) else "")

    if matlab_class in ("cell", "char"):
        return _describe_matlab_cells_or_text(path, name, dataset, matlab_class, names_by_id)
    if matlab_class == "logical" and "MATLAB_empty" not in dataset.attrs:
        mask = _Hdf5Array(path, dataset, stored_at or f"/{name}")
        mask.dtype = np.dtype(bool)
        return {name: to_raw_variable(ColumnMajorArray(mask))}
    if matlab_class and (
        not matlab_class.startswith(_MATLAB_NUMERIC_CLASSES) or "MATLAB_empty" in dataset.attrs
    ):
        return {}
    array = _Hdf5Array(path, dataset, stored_at or f"/{name}")
    if matlab_class:
        return {name: to_raw_variable(ColumnMajorArray(array), attrs=attrs)}
    if "OCTAVE_NEW_FORMAT" in dataset.parent.attrs:
        if not name.endswith("/value"):
            return {}
        variable_name = posixpath.dirname(name).replace("/value/", "/")
        return {variable_name: to_raw_variable(ColumnMajorArray(array))}
    if dataset.is_scale and array.stored_bytes == 0:  # NetCDF makes such a scale only to name a dimension
        return {}
    return {name: _describe_plain_dataset(dataset, array, attrs, names_by_id)}


def _describe_plain_dataset(
    dataset: h5py.Dataset, array: _Hdf5Array, attrs: dict[str, Any], names_by_id: Mapping[Hashable, str]
) -> RawVariable:
    """Describe a dataset with its dimension scales. An axis is named by its label, or else by its first scale."""
    scales_by_axis = {}
    dims = {}
    for axis, dim in enumerate(dataset.dims):
        if len(dim):
            scales = [names_by_id.get(scale.id, scale.name.lstrip("/")) for scale in dim.values()]
            scales_by_axis[axis] = scales
            dims[axis] = posixpath.basename(scales[0])
        if dim.label:
            dims[axis] = dim.label.replace("/", "_")
    if any(MIN_PREFIXED_ELEMENTS <= size <= _MAX_ELEMENT_LABELS for size in dataset.shape):
        # An attribute of the group may name the elements.
        group_attrs = {
            key: value for key, value in read_attrs(dataset.parent).items() if key not in VALUE_ATTRS
        }
        attrs = group_attrs | attrs
    default_fill = dataset.fillvalue if dataset.dtype.kind in "iuf" else None
    raw = to_raw_variable(array, dims, attrs, default_fill)
    return with_dimension_scales(
        raw, {raw.variable.dims[axis]: paths for axis, paths in scales_by_axis.items()}
    )


def _describe_matlab_cells_or_text(
    path: FsPath, name: str, dataset: h5py.Dataset, matlab_class: str, names_by_id: Mapping[Hashable, str]
) -> dict[str, RawVariable]:
    """Describe a MATLAB variable of the class "cell" or "char", if it is a list of labels or 4 × 4 cells.

    The cells get the names "name11" to "name44".
    """
    # An empty cell array holds its shape, not references.
    if matlab_class == "cell" and dataset.dtype.kind != "O":
        return {}
    rows = _read_char_rows(dataset) if matlab_class == "char" else _read_char_cells(dataset)
    if rows:
        labels = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in rows]
        return {name: to_raw_variable(np.array(labels))}

    arrays = {}
    if matlab_class == "cell" and dataset.shape == (4, 4):
        for (column, row), reference in np.ndenumerate(dataset[()]):  # a cell array is transposed too
            cell = dataset.file[reference]
            arrays.update(
                describe_dataset(path, f"{name}{row + 1}{column + 1}", cell, names_by_id, cell.name)
            )
    return arrays


def _read_char_rows(dataset: h5py.Dataset) -> list[np.ndarray]:
    """Return the rows of a MATLAB matrix of characters, as UTF-16 codes, if they can be labels of the elements."""
    if dataset.ndim != 2 or dataset.shape[1] > _MAX_ELEMENT_LABELS:
        return []
    if dataset.size >= _MAX_ELEMENT_LABELS * _MAX_MATLAB_LABEL_LENGTH:
        return []
    return list(dataset[()].T)


def _read_char_cells(dataset: h5py.Dataset) -> list[np.ndarray]:
    """Return the words in a MATLAB vector of cells, as UTF-16 codes, if they can be labels of the elements."""
    is_vector = dataset.size == max(dataset.shape, default=0)
    if not is_vector or dataset.size > _MAX_ELEMENT_LABELS:
        return []
    cells = [dataset.file[reference] for reference in dataset[()].flat]
    for cell in cells:
        is_text = str(_simplify_attr(cell.attrs.get("MATLAB_class"))) == "char"
        if not is_text or cell.size >= _MAX_MATLAB_LABEL_LENGTH:
            return []
    return [cell[()].ravel() for cell in cells]


def read_attrs(node: h5py.HLObject) -> dict[str, Any]:
    """Return the attributes that say what the stored numbers stand for, and those that are text."""
    attrs = {}
    for key in node.attrs:
        is_essential = key in VALUE_ATTRS
        try:
            stored = node.attrs.get_id(key)
            if stored.shape is None or 0 in stored.shape:
                continue
            if is_essential or (key != "DIMENSION_LIST" and stored.dtype.kind in "SO"):
                value = _simplify_attr(node.attrs[key])
                if is_essential or isinstance(value, str | np.ndarray):
                    attrs[key] = value
        except (OSError, TypeError):  # the attribute has a type that numpy lacks
            if is_essential:
                raise
    return attrs


def _simplify_attr(value: object) -> object:
    """Turn an array with one item into that item, and bytes into text."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


class _Hdf5Array:
    """A dataset as a lazy array. The file is open only during a read. `name` is the dataset's path in the file."""

    def __init__(self, path: FsPath, dataset: h5py.Dataset, name: str) -> None:
        self.path = path
        self.name = name
        self.shape = dataset.shape
        self.chunks = dataset.chunks
        # None if the values are in other files.
        self.stored_bytes: int | None = None if has_external_data(dataset) else dataset.id.get_storage_size()
        self.external: ExternalData | None = find_external_data(dataset) if path.is_local else None
        self.dtype = dataset.dtype
        if dataset.dtype.names == ("real", "imag"):  # MATLAB's complex numbers
            self.dtype = np.dtype(complex)
        elif dataset.dtype.names == ("r", "i"):
            # Pairs that numpy has no complex type for, such as of float16.
            self.dtype = np.result_type(np.complex64, dataset.dtype["r"])
        elif (dataset.dtype.metadata or {}).get("vlen") in (str, bytes):  # text of variable length
            self.dtype = np.dtype(str)

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        if self.stored_bytes is not None:
            stated_bytes = prod(self.shape) * self.dtype.itemsize
            check_data_size(
                f"{self.path.display_name}:{self.name}", stated_bytes, self.stored_bytes, compressed=True
            )
        elif not self.path.is_local:  # the HDF5 library would crash, or return the fill value
            raise make_unreachable_data_error(self.path.display_name)
        with wrap_read_errors(self.path):
            if self.external is not None:
                return self.external.read_checked(key, partial(self._read, key))
            return self._read(key)

    def _read(self, key: SliceKey) -> np.ndarray:
        with open_h5py_file(self.path) as root:
            dataset = root[self.name]
            if any(now < before for now, before in zip(dataset.shape, self.shape, strict=True)):
                raise EOFError(f"{self.name!r} has become smaller since it was opened")
            self._load_filter_plugins(dataset)
            values = np.asarray(dataset[key])
        if self.dtype.kind == "b":  # MATLAB stores those as bytes
            return values.astype(bool)
        return values if values.dtype.names is None or self.dtype.kind != "c" else self._join_pairs(values)

    def _join_pairs(self, pairs: np.ndarray) -> np.ndarray:
        """Return complex numbers for a compound of a real and an imaginary part."""
        assert pairs.dtype.names is not None
        values = np.empty(pairs.shape, self.dtype)
        values.real, values.imag = (pairs[name] for name in pairs.dtype.names)
        return values

    def _load_filter_plugins(self, dataset: h5py.Dataset) -> None:
        """Import hdf5plugin, which registers further compression filters, if the dataset needs one of them."""
        import h5py

        properties = dataset.id.get_create_plist()
        for index in range(properties.get_nfilters()):
            filter_id = properties.get_filter(index)[0]
            if not h5py.h5z.filter_avail(filter_id):
                import_optional(
                    "hdf5plugin", f"The compression of {self.path.quoted_name} (HDF5 filter {filter_id})"
                )


HDF5 = Reader(
    "hdf5",
    "an HDF5 file",
    open_hdf5,
    FileSniffer.is_hdf5,
    supported_options="var group dims keep",
    suffixes=".h5 .hdf5",
)
