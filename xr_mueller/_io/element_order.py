"""The order of sixteen values, or of twelve, that have no labels.

A transposed matrix is just as physical, so no test can find a wrong order. The values are taken row by row unless
the user or the file says otherwise, and the Dataset records that assumption.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mueller._core.axes import is_pixel_name, is_row_col_pair
from xr_mueller._core.cube import find_free_name
from xr_mueller._core.layout import MatrixFinder
from xr_mueller._core.order import Dims, Variables, find_element_labels, find_stored_positions
from xr_mueller._errors import MuellerError, quote_path, warn
from xr_mueller._io.options import ElementOrder, ReadOptions

ASSUMED_ORDER_ATTR = "assumed_element_order"
"""The root attribute that says "row" if nothing stated the order."""
SOURCE_ORDER_ATTR = "source_element_order"
"""The root attribute that says "column" if the source was read column by column."""

ORDER_HINT = 'Give order="row" or order="column", or --order.'
THREE_ROWS = 12  # values

_MAX_COMPARED_PIXELS = 4096
_MAX_DIATTENUATION_ERROR = 1e-4  # it allows for float32


def list_names_in_order(order: ElementOrder | None, count: int = 16) -> list[str]:
    """Return the names of `count` values in this order. Twelve values are the first three rows.

    >>> list_names_in_order("column", 12)[:5]
    ['m00', 'm10', 'm20', 'm01', 'm11']
    """
    names = np.array([[f"m{row}{col}" for col in range(4)] for row in range(count // 4)])
    return names.ravel("F" if order == "column" else "C").tolist()


def make_order_attrs(order: ElementOrder | None) -> dict[Hashable, str]:
    """Return the root attributes for values without labels that are read in this order. None is the assumption."""
    if order is None:
        return {ASSUMED_ORDER_ATTR: "row"}
    return {SOURCE_ORDER_ATTR: order} if order == "column" else {}


def has_unlabeled_elements(matrix_dims: Dims, variable: xr.Variable, coords: Variables) -> bool:
    """Return True if a matrix lies along one dimension of sixteen or twelve, whose labels name no elements."""
    if len(matrix_dims) != 1 or variable.sizes[matrix_dims[0]] not in (16, THREE_ROWS):
        return False
    return not find_element_labels(matrix_dims[0], coords)


def label_elements(ds: xr.Dataset, dim: Hashable, order: ElementOrder | None) -> xr.Dataset:
    """Return the Dataset with the attributes for this order, and with labels along `dim` unless it is the default."""
    size = ds.sizes[dim]
    ds = ds.assign_attrs(make_order_attrs(order))
    if order != "column" and size == 16:
        return ds
    labels = np.array(list_names_in_order(order, size))
    positions = find_stored_positions(dim, ds.coords.variables) or range(size)
    name = find_free_name("labels", {*ds.variables, *ds.dims}) if dim in ds.coords else dim
    return ds.assign_coords({name: ((dim,), labels[np.argsort(positions)])})


def check_order_applies(matrix_dims: Dims, options: ReadOptions, file: str) -> None:
    """Raise if the user asks for the order by columns, and the matrix lies on two axes that do not name the row."""
    if options.order == "column" and len(matrix_dims) == 2 and not is_row_col_pair(*matrix_dims):
        raise MuellerError(
            f"{quote_path(file)} has its matrix on two axes, and order= is for sixteen values along one. To take the "
            f"second axis for the row, give dims={matrix_dims[::-1]}, or --dims, in its place."
        )


def with_dim_of_three_rows(data: Variables, coords: Variables, options: ReadOptions) -> ReadOptions:
    """Return the options with `dims` set to the only axis of twelve, if the user's `order` can mean no other."""
    if options.order is None or options.dims:
        return options
    arrays = {
        name: array for name, array in data.items() if options.var is None or str(name).endswith(options.var)
    }
    if MatrixFinder(arrays, coords, None, None).list_possible_arrays():
        return options
    dims = {
        dim
        for array in arrays.values()
        for dim, size in array.sizes.items()
        if size == THREE_ROWS and not is_pixel_name(dim)
    }
    return replace(options, dims=(str(dims.pop()),)) if len(dims) == 1 else options


def choose_order_by_diattenuation(
    elements: xr.Variable, diattenuation: xr.Variable, given: ElementOrder | None, file: str
) -> ElementOrder | None:
    """Return the order of a file of the HORAO project. Warn if `given` is another, and return that.

    Such a file has the `elements` (y, x, 16) as nM, and their `diattenuation` as totD. That is the length of the first
    row, so it shows the order. Other labs use the name nM for matrices that are stored row by row.
    """
    height, width = diattenuation.shape
    n_rows = max(1, _MAX_COMPARED_PIXELS // max(1, width))
    shown = None
    # The first rows are the quickest to read, but may be masked.
    for start in dict.fromkeys((0, height // 2)):
        rows = slice(start, start + n_rows)
        shown = shown or _match_diattenuation(elements[rows].values, diattenuation[rows].values)
    if given is not None and shown not in (None, given):
        warn(
            f"{quote_path(file)} is read {given} by {given}, as you ask. But its own totD shows that it runs "
            f"{shown} by {shown}. Leave out order=, or --order."
        )
    elif given is None and shown is None:
        warn(
            f"{quote_path(file)} looks like a file of the HORAO project, which runs column by column. But its totD "
            f"does not show that, so it is read row by row. {ORDER_HINT}"
        )
    return given or shown


def _match_diattenuation(elements: np.ndarray, stated: np.ndarray) -> ElementOrder | None:
    """Return the order in which the elements give the stated diattenuation, if the pixels agree on one."""
    first_rows: Mapping[ElementOrder, np.ndarray] = {"row": elements[..., 1:4], "column": elements[..., 4::4]}
    with np.errstate(all="ignore"):
        matches = {
            order: np.abs(np.linalg.norm(row, axis=-1) / elements[..., 0] - stated) < _MAX_DIATTENUATION_ERROR
            for order, row in first_rows.items()
        }
    only_by_row = int((matches["row"] & ~matches["column"]).sum())
    only_by_column = int((matches["column"] & ~matches["row"]).sum())
    # A few pixels match by chance, and masked ones match neither.
    n_decisive = max(4, 0.05 * np.sum(stated > 0))
    if only_by_column >= max(n_decisive, 10 * only_by_row):
        return "column"
    return "row" if only_by_row >= max(n_decisive, 10 * only_by_column) else None
