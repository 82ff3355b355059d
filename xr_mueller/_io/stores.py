"""Decode a group of a Zarr or NetCDF store.

A store keeps its layout and all its variables. It gains the variable ``mueller_matrix`` only where the accessor
could not use it as it is: for radar planes, for a part of a matrix, or for a choice by `var` or `dims`.
"""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace

import xarray as xr

from xr_mueller._core.coding import (
    FORMAT_ATTR,
    RawDataset,
    RawVariable,
    decode_dataset,
    decode_labels,
    drop_compulsory_fills,
    promote_default_fill,
)
from xr_mueller._core.cube import find_free_name
from xr_mueller._core.layout import Layout, MatrixFinder, find_layout, split_variables
from xr_mueller._core.names import are_other_quantities
from xr_mueller._core.operation import MUELLER_OUTPUT
from xr_mueller._core.order import (
    Variables,
    as_element_names,
    find_element_labels,
    is_default_order,
    labels_to_text,
)
from xr_mueller._core.radar_names import are_plane_names
from xr_mueller._core.radar_planes import RadarPlanes, find_radar_planes
from xr_mueller._errors import MuellerError, NoMatrixError
from xr_mueller._io import radar
from xr_mueller._io.assemble import Completion, assemble_matrix, list_element_names
from xr_mueller._io.element_order import (
    ASSUMED_ORDER_ATTR,
    THREE_ROWS,
    check_order_applies,
    has_unlabeled_elements,
    label_elements,
    with_dim_of_three_rows,
)
from xr_mueller._io.lazy import MAX_LABEL_SIZE
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.raw import SourceData
from xr_mueller._io.unlabeled import find_band_dims, find_labels_in_attrs
from xr_mueller._ops.conversions import to_matrix


def decode_store(group: RawDataset, file: str, options: ReadOptions) -> SourceData:
    """Decode a group, and add ``mueller_matrix`` if the group needs it. `file` names the store in errors."""
    raw = group.ds
    data_vars, coords = split_variables(decode_labels(raw))
    found = None
    if options.frame_dims:  # these are camera frames, however much they may look like a matrix
        measured = {name for name, variable in data_vars.items() if {*options.frame_dims} <= {*variable.dims}}
        for name in measured:
            promote_default_fill(raw.variables[name], group.get_storage(name))
    else:
        band_labels = _find_labels_in_attrs(data_vars, coords)
        if band_labels:
            raw = raw.assign_coords(band_labels)
            coords = {**coords, **band_labels}
        found = _find_planes(data_vars, coords, file, options)
        measured = {name for name in data_vars if name == options.var}
        if found is not None:
            measured.update(found.array_names)
        else:
            for dims in {None, options.dims}:
                measured.update(
                    MatrixFinder(data_vars, coords, None, dims, gaps="planned").list_possible_arrays()
                )

    data = _decode_variables(replace(group, ds=raw), measured, keep_raw=options.keep_raw)
    if found is not None:
        data = add_radar_matrix(data, file, options)
    elif not options.frame_dims:
        data = _add_ordered_matrix(data, file, options)
    data.ds.set_close(group.ds.close)
    return data


def add_matrix_if_needed(data: SourceData, file: str, options: ReadOptions) -> SourceData:
    """Do for decoded data what `decode_store` does at its end."""
    with_radar_matrix = add_radar_matrix(data, file, options)
    return _add_ordered_matrix(data, file, options) if with_radar_matrix is data else with_radar_matrix


def _find_planes(
    data_vars: Variables, coords: Variables, file: str, options: ReadOptions
) -> RadarPlanes | None:
    try:
        return find_radar_planes(data_vars, coords, options.var, options.dims, file)
    except NoMatrixError:  # such as the channels of a dual-polarisation product
        if options.needs_matrix:
            raise
        return None


def _decode_variables(group: RawDataset, measured: set[Hashable], *, keep_raw: bool) -> SourceData:
    """Decode lazily, and load the labels. Valid ranges and default fills count only in the `measured` variables."""
    drop_compulsory_fills(group.ds, measured, group.storage)
    ds = decode_dataset(group.ds.copy(), group.storage, conventions=True, measured=measured)
    raw = {}
    for name, variable in ds.variables.items():
        is_label = name in ds.xindexes or (name in ds.coords and variable.size <= MAX_LABEL_SIZE)
        if is_label:
            variable.load()
        if keep_raw:
            raw_variable = group.ds.variables[name].to_base_variable()
            storage = group.get_storage(name)
            raw[name] = RawVariable(
                raw_variable.load() if is_label else raw_variable,
                storage if name in measured else replace(storage, default_fill=None),
            )
    return SourceData(ds, raw, is_store=True, needs_layout=True)


def _find_labels_in_attrs(data_vars: Variables, coords: Variables) -> dict[str, xr.Variable]:
    """Return a coordinate for names of elements or radar planes that are listed in an attribute.

    rioxarray keeps the names of bands in that way. Names in the default order need no coordinate.
    """
    for variable in data_vars.values():
        for dim in find_band_dims(variable):
            for labels in find_labels_in_attrs(variable.attrs, variable.sizes[dim]):
                if _changes_meaning(labels_to_text(labels)) and not find_element_labels(dim, coords):
                    return {find_free_name("labels", {*data_vars, *coords}): xr.Variable([dim], labels)}
    return {}


def _changes_meaning(labels: list[str]) -> bool:
    """Return True if bands with these labels are known not to be the elements in row-major order."""
    if as_element_names(labels):
        return not is_default_order(labels)
    return are_plane_names(labels) or (len(labels) == 16 and are_other_quantities(labels))


def add_radar_matrix(data: SourceData, file: str, options: ReadOptions) -> SourceData:
    """Add the Mueller matrix that follows from the radar planes of decoded data. Without planes, return `data`."""
    found = _find_planes(*split_variables(data.ds), file, options)
    if found is None:
        return data
    planes = {name: plane.variable for name, plane in found.planes.items()}
    grid_mapping = str(next(iter(planes.values())).attrs.get("grid_mapping"))
    if grid_mapping in data.ds.data_vars:
        data = replace(data, ds=data.ds.set_coords(grid_mapping))
    plane_dims = {dim for plane in planes.values() for dim in plane.dims}
    coords = {
        name: coord for name, coord in data.ds.coords.variables.items() if plane_dims.issuperset(coord.dims)
    }
    matrix = radar.convert_planes(found.matrix, xr.Dataset(planes, coords))
    return add_matrix(data, matrix[[MUELLER_OUTPUT.name]], matrix.attrs)


def _add_ordered_matrix(data: SourceData, file: str, options: ReadOptions) -> SourceData:
    """Apply the option `order`, or record the assumption. Then add the matrix if it must be completed."""
    data_vars, coords = split_variables(data.ds)
    has_flat_dim = not {16, THREE_ROWS}.isdisjoint(data.ds.sizes.values())
    # A store of ours has the attributes of its own source.
    if options.order is None and (not has_flat_dim or FORMAT_ATTR in data.ds.attrs):
        return _add_completed_matrix(data, file, options)

    options = with_dim_of_three_rows(data_vars, coords, options)
    finder = MatrixFinder(data_vars, coords, options.var, options.dims, file, "planned")
    try:
        names = finder.choose_arrays()
        matrix_dims = finder.find_matrix_dims(names[0]) if len(names) == 1 else ()
    except MuellerError:
        if options.order is not None:
            raise
        return data  # the accessor reports it
    check_order_applies(matrix_dims, options, file)
    if has_unlabeled_elements(matrix_dims, data_vars[names[0]], coords):
        ds = data.ds.copy()
        ds.attrs = {key: value for key, value in ds.attrs.items() if key != ASSUMED_ORDER_ATTR}
        data = replace(data, ds=label_elements(ds, matrix_dims[0], options.order))
    return _add_completed_matrix(data, file, options)


def _add_completed_matrix(data: SourceData, file: str, options: ReadOptions) -> SourceData:
    """Add the matrix if elements are absent, negated or given as ratios. The accessor reports other faults."""
    ds = data.ds
    try:
        layout = MatrixFinder(*split_variables(ds), options.var, options.dims, file, "planned").find_layout()
    except MuellerError:
        return data
    if None not in layout.order[1:] and not Completion.from_names(
        list_element_names(ds, layout), symmetric=False
    ):
        return data
    matrix = assemble_matrix(ds[list(layout.names)], layout, file)
    if layout.matrix_dims:  # elements that are variables of their own stay beside the matrix
        data = _drop_matrix(data, layout)
    return add_matrix(data, matrix[[MUELLER_OUTPUT.name]], matrix.attrs)


def apply_layout_options(data: SourceData, file: str, options: ReadOptions) -> SourceData:
    """Apply `var` and `dims`. If the accessor would not find that matrix by itself, it becomes ``mueller_matrix``."""
    unchanged = replace(data, needs_layout=False)
    if options.var is None and options.dims is None:
        return unchanged
    layout = MatrixFinder(*split_variables(data.ds), options.var, options.dims, file).find_layout()
    with suppress(MuellerError):
        if find_layout(data.ds) == layout:
            return unchanged
    matrix = to_matrix(data.ds, var=options.var, dims=options.dims).to_dataset(name=MUELLER_OUTPUT.name)
    result = add_matrix(_drop_matrix(data, layout), matrix, {})
    result.ds.set_close(data.ds.close)
    return result


def _drop_matrix(data: SourceData, layout: Layout) -> SourceData:
    """Drop the variables that hold the matrix, and its dimensions unless another variable has them."""
    rest = data.ds.drop_vars(layout.names)
    used_dims = {dim for variable in rest.data_vars.values() for dim in variable.dims}
    rest = rest.drop_dims([dim for dim in layout.matrix_dims if dim not in used_dims], errors="ignore")
    return replace(data, ds=rest).drop_raw_except(rest.variables)


def add_matrix(data: SourceData, matrix: xr.Dataset, attrs: Mapping[Hashable, object]) -> SourceData:
    """Add root attributes, and the variables of a Dataset that holds ``mueller_matrix``.

    A variable or dimension of `data` whose name is needed gets the prefix ``other_``.
    """
    needed = (*matrix.data_vars, *matrix[MUELLER_OUTPUT.name].dims[-2:])
    taken = {*data.ds.variables, *data.ds.dims}
    rest = data.rename({name: f"other_{name}" for name in needed if name in taken})
    ds = rest.ds.assign(matrix.data_vars).assign_attrs(attrs)
    ds.encoding = data.ds.encoding
    return replace(rest, ds=ds, needs_layout=False)
