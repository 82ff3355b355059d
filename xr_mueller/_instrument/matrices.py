"""The states of an instrument from the matrices A and W of I = A · M · W."""

import os
from typing import TypeAlias

import xarray as xr
from numpy.typing import ArrayLike

from xr_mueller._core.axes import is_row_col_pair
from xr_mueller._core.duck_arrays import masked_to_nan
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, quote_path
from xr_mueller._instrument.states import STOKES_DIM
from xr_mueller._io.frames import open_frames

MatrixSource: TypeAlias = ArrayLike | str | os.PathLike[str]

MATRIX_STATE_DIMS = ("a", "g")
"""The dimensions of the analyzer's and of the generator's states."""


def parse_matrix(matrix: MatrixSource, side: str) -> xr.DataArray:
    """Return the Stokes vectors of the "analyzer", which are the rows of A, or of the "generator", the columns of W."""
    array = _to_data_array(matrix, side)
    row, column = _find_matrix_dims(array, side)
    states, stokes = (row, column) if side == "analyzer" else (column, row)
    if array.sizes[stokes] != 4:
        along = "columns" if side == "analyzer" else "rows"
        raise MuellerError(
            f"The {side}'s matrix is {array.sizes[row]} × {array.sizes[column]}. In I = A · M · W it has four {along}, "
            "one for each Stokes component. Transpose it, or check the order of the arguments."
        )
    # Labels that only count the rows would not match the frames, which may be labelled otherwise.
    if states not in MATRIX_STATE_DIMS:
        array = array.drop_vars([states], errors="ignore")
    if stokes in MATRIX_STATE_DIMS:
        array = array.drop_vars([stokes], errors="ignore")
    new_names = {states: "a" if side == "analyzer" else "g", stokes: STOKES_DIM}
    return array.rename({old: new for old, new in new_names.items() if old != new})


def _to_data_array(matrix: MatrixSource, side: str) -> xr.DataArray:
    if isinstance(matrix, str | os.PathLike):
        frames = open_frames(matrix)
        if not set(MATRIX_STATE_DIMS) <= set(frames.dims):
            raise MuellerError(
                f"{quote_path(matrix)} is no .cod file. Read the {side}'s matrix yourself, as an array."
            )
        return frames.compute()
    if isinstance(matrix, xr.DataArray):
        return matrix
    try:
        values = masked_to_nan(matrix)
    except ValueError:
        raise MuellerError(f"The rows of the {side}'s matrix differ in length. Give a matrix.") from None
    if values.ndim not in (2, 4):
        raise MuellerError(
            f"The {side}'s matrix has the shape {values.shape}. Give one matrix, an array (y, x, rows, columns), or a "
            "DataArray, whose dimensions have names."
        )
    return xr.DataArray(values, dims=("y", "x", "row", "col")[-values.ndim :])


def _find_matrix_dims(array: xr.DataArray, side: str) -> Dims:
    """Return the dimensions of the row and of the column."""
    dims = array.dims
    if len(dims) < 2:
        raise MuellerError(
            f"The {side}'s matrix has the sizes {dict(array.sizes)}. Give it rows and columns."
        )
    named: list[Dims] = [MATRIX_STATE_DIMS, ("a", STOKES_DIM) if side == "analyzer" else (STOKES_DIM, "g")]
    named += [(row, column) for row in dims for column in dims if is_row_col_pair(row, column)]
    return next((pair for pair in named if set(pair) <= set(dims)), dims[-2:])
