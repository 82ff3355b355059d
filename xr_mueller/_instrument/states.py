"""The Stokes vectors of the generator and of the analyzer, for each frame and at each point of an instrument.

An instrument is described by a Dataset, which is also what its calibration file holds. There are two kinds:

- Explicit states: the Dataset has the Stokes vectors themselves, as the variables `SIDE_NAMES`.
- A dual rotating retarder: a polarizer, a turning retarder, the sample, a second turning retarder and a polarizer.
  The Dataset has the angles `RETARDER_AXES` and the five `RETARDER_PARAMETERS`.

`describe_explicit_states` and `describe_rotating_retarders` make that Dataset from a user's arguments.
`build_states` turns either kind into `States`, the form that the solver uses.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core import order
from xr_mueller._core.align import as_degrees, merge_aligned
from xr_mueller._core.duck_arrays import get_values, masked_to_nan
from xr_mueller._core.order import Dims, sort_by_basis
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._io.frames import FRAME_DIM
from xr_mueller._math.optics import cos_sin, linear_retarder, stack_components

STOKES_DIM = "stokes"
ENTRY_DIM = "xr_mueller_entry"  # along the numbers that belong to one point
MAX_STATES = 2**16  # one state is one frame of a measurement

SIDE_NAMES = ("generator", "analyzer")
# θ1 and θ2. They are not called "..._angle", because frames may have coordinates of those names.
RETARDER_AXES = ("generator_axis", "analyzer_axis")
# δ1, δ2, ε1, ε2 and ε3, in the order of the columns of `States.table`.
RETARDER_PARAMETERS = (
    "generator_retardance", "analyzer_retardance", "generator_offset", "analyzer_offset", "polarizer_offset",
)  # fmt: skip

# An attribute of `States.frame_numbers`: for each dimension along which only one retarder turns, the angles of that
# retarder. Frames that are labelled with these angles are matched by them.
IMPLIED_LABELS_ATTR = "implied_labels"

MatrixShape = tuple[int, int]
"""The rows and columns of the Mueller matrix that an instrument measures: 3 or 4 of each."""


class SidePair(NamedTuple):
    """One array for each side of the instrument."""

    generator: np.ndarray
    analyzer: np.ndarray


@dataclass(frozen=True)
class StateModel:
    """Computes the Stokes vectors from rows of `States.table`. It is small, so that it can go into a dask graph."""

    # From rows of the table, the distinct Stokes vectors of each side, each of shape (..., distinct states, 4).
    distinct_states: Callable[[np.ndarray], SidePair]
    # For each frame, the index of its state among the distinct states of each side.
    state_indices: SidePair

    def design_matrix(self, table: np.ndarray, shape: MatrixShape = (4, 4)) -> np.ndarray:
        """Return A of A m = I, of shape (..., frames, elements). The row of a frame is a ⊗ g."""
        n_rows, n_columns = shape
        states = self.distinct_states(table)
        g = states.generator[..., self.state_indices.generator, :]
        a = states.analyzer[..., self.state_indices.analyzer, :]
        products = a[..., :n_rows, None] * g[..., None, :n_columns]
        return products.reshape(*products.shape[:-2], n_rows * n_columns)


@dataclass(frozen=True)
class States:
    """The states of an instrument of either kind."""

    # The frames, numbered from 0, with the dimensions and labels along which the states change.
    frame_numbers: xr.DataArray
    # For each point, a row along `ENTRY_DIM`: the distinct Stokes vectors, or the `RETARDER_PARAMETERS`.
    table: xr.DataArray
    # How a row of the table gives the Stokes vectors of each frame.
    model: StateModel

    @property
    def dims(self) -> Dims:
        """The dimensions along which the states change."""
        return self.frame_numbers.dims

    @property
    def points(self) -> xr.DataArray:
        """An array with the dimensions and labels of the points. Its values have no use."""
        return self.table.isel({ENTRY_DIM: 0})


def describe_explicit_states(generator: object, analyzer: object, dims: Dims) -> xr.Dataset:
    """Check the arguments of `Polarimeter`, and return the Dataset that describes the instrument."""
    sides = zip(SIDE_NAMES, (generator, analyzer), strict=True)
    ds = merge_aligned({name: _parse_stokes_vectors(value, name, dims) for name, value in sides})
    missing_dims = [dim for dim in dims if dim not in ds.dims]
    if missing_dims:
        choices = format_names(dim for dim in ds.dims if dim != STOKES_DIM) or "none"
        raise MuellerError(
            f"Neither the generator nor the analyzer has the dimension {format_names(missing_dims)}. "
            f"Name those along which the states change, among {choices}, with dims=."
        )
    return copy_with_stable_coords(ds, dims)


def describe_rotating_retarders(
    generator_angle: object, analyzer_angle: object, parameters: Mapping[str, object]
) -> tuple[xr.Dataset, Dims]:
    """Check the arguments of `Polarimeter.rotating_retarders`.

    Return the Dataset that describes the instrument, and the dimensions along which its states change.
    """
    # The keys are how the error messages of `merge_aligned` refer to the arrays.
    arrays = {
        "the generator's angles": _parse_retarder_angles(generator_angle, "generator_angle"),
        "the analyzer's angles": _parse_retarder_angles(analyzer_angle, "analyzer_angle"),
    }
    dims = tuple(dict.fromkeys(dim for angles in arrays.values() for dim in angles.dims))
    if not dims:
        raise MuellerError("Both angles are single numbers. Give the angles of all frames.")
    for name, value in parameters.items():
        arrays[f"the {name}"] = _parse_retarder_parameter(value, name, dims)

    names = [*RETARDER_AXES, *RETARDER_PARAMETERS]
    ds = copy_with_stable_coords(merge_aligned(arrays), parse_state_dims(dims))
    ds = ds.rename(dict(zip(arrays, names, strict=True)))
    for name in names:
        ds[name].attrs = {"long_name": name.replace("_", " "), "units": "degree"}
    return ds, dims


def has_rotating_retarders(ds: xr.Dataset) -> bool:
    """Return True if the Dataset describes a dual rotating retarder, and False if it has explicit states."""
    return "generator" not in ds.data_vars


def build_states(ds: xr.Dataset, dims: Dims) -> States:
    """Return the `States` of the instrument that the Dataset describes."""
    if has_rotating_retarders(ds):
        return _build_retarder_states(ds, dims)
    return _build_explicit_states(ds, dims)


def get_stokes_vectors(ds: xr.Dataset, states: States, side: str) -> xr.DataArray:
    """Return the Stokes vectors of the "generator" or of the "analyzer", as a new array."""
    if not has_rotating_retarders(ds):
        return ds[side].copy()
    angles = ds[f"{side}_axis"]
    points = states.points
    formula = generator_vectors if side == "generator" else analyzer_vectors
    vectors = formula(angles.values.ravel(), states.table.values)
    return xr.DataArray(
        vectors.reshape(*points.shape, *angles.shape, 4),
        coords={**points.coords, **angles.coords},
        dims=(*points.dims, *angles.dims, STOKES_DIM),
        name=side,
        attrs=_stokes_vector_attrs(side),
    )


def generator_vectors(angles: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Return g = L(δ1, θ1 + ε1) · (1, 1, 0, 0), of shape (..., angles, 4).

    `angles` are θ1. The last axis of `parameters` has the `RETARDER_PARAMETERS`. All are in degrees.
    """
    retardance = parameters[..., 0:1]
    offset = parameters[..., 2:3]
    rotation = linear_retarder(*cos_sin(2 * (angles + offset)), *cos_sin(retardance))
    first_column = [row[0] for row in rotation]
    return stack_components([1, *first_column])


def analyzer_vectors(angles: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Return a = ½ (1, cos 2ε3, sin 2ε3, 0) · L(δ2, θ2 + ε2), in the form of `generator_vectors`."""
    retardance = parameters[..., 1:2]
    offset = parameters[..., 3:4]
    polarizer_offset = parameters[..., 4:5]
    rotation = linear_retarder(*cos_sin(2 * (angles + offset)), *cos_sin(retardance))
    cos, sin = cos_sin(2 * polarizer_offset)
    polarized_part = [cos * rotation[0][j] + sin * rotation[1][j] for j in range(3)]
    return stack_components([1, *polarized_part]) / 2


def parse_state_dims(dims: object) -> Dims:
    """Return the argument `dims` as a tuple. Raise unless it names distinct dimensions other than "stokes"."""
    names = tuple(dims) if isinstance(dims, list | tuple) else (dims,)
    are_strings = all(isinstance(name, str) for name in names)
    if not names or not are_strings or STOKES_DIM in names or len(set(names)) < len(names):
        raise MuellerError(f"dims is {dims!r}. Name the dimensions along which the states change, each once.")
    return names


def is_angle_name(name: Hashable) -> bool:
    return "angle" in str(name).lower()


def copy_with_stable_coords(ds: xr.Dataset, dims: Dims) -> xr.Dataset:
    """Return a copy in memory, with only the coordinates that the frames of later measurements must share.

    Those are the labels of the dimensions, and angles along `dims`. Others, such as the time of each frame, will
    differ. The copy is deep, because the user may go on to change the arrays.
    """
    unstable = []
    for name, coord in ds.coords.items():
        is_dimension_label = coord.dims == (name,)
        is_state_angle = is_angle_name(name) and coord.ndim > 0 and set(coord.dims) <= set(dims)
        if not (is_dimension_label or is_state_angle):
            unstable.append(name)
    return ds.drop_vars(unstable).drop_attrs(deep=False).drop_encoding().compute().copy(deep=True)


def format_point(points: xr.DataArray, flat_index: int) -> str:
    """Return text such as " at wavelength=500" for a message. It is empty if `points` has no dimensions."""
    if not points.ndim:
        return ""
    position = zip(points.dims, np.unravel_index(flat_index, points.shape), strict=True)
    return " at " + ", ".join(f"{dim}={points[dim].values[k]}" for dim, k in position)


def _parse_stokes_vectors(value: object, side: str, dims: Dims) -> xr.DataArray:
    """Check the states of one side. Return them as float64, with the Stokes components last and in standard order."""
    vectors = value if isinstance(value, xr.DataArray) else _label_stokes_vectors(value, side, dims)
    if vectors.sizes.get(STOKES_DIM) != 4:
        raise MuellerError(
            f"The {side} has the sizes {dict(vectors.sizes)}. Give it a dimension {STOKES_DIM!r} of size 4; "
            "a state without a circular part ends in 0."
        )
    if vectors.dtype.kind not in "iuf":
        raise MuellerError(
            f"The {side} holds {vectors.dtype} values. Give Stokes vectors, which are real numbers."
        )
    vectors = sort_by_basis(vectors, (STOKES_DIM,), order.STOKES)
    values = get_values(vectors.variable).astype(float)
    vectors = xr.DataArray(values, vectors.coords, vectors.dims, attrs=_stokes_vector_attrs(side))
    return vectors.drop_vars(STOKES_DIM, errors="ignore").transpose(..., STOKES_DIM)


def _label_stokes_vectors(value: object, side: str, dims: Dims) -> xr.DataArray:
    """Turn an array of shape (frames, 4) into a DataArray. That needs `dims` to be a single dimension."""
    try:
        array = masked_to_nan(value)
    except ValueError:  # rows of different lengths
        array = np.empty(0)
    if array.shape[1:] != (4,) or len(dims) > 1:
        raise MuellerError(
            f"The {side} has shape {array.shape}, for states along {format_names(dims)}. Give a DataArray with a "
            f"dimension {STOKES_DIM!r}; or, for one dimension of states, a Stokes vector for each frame: (n, 4)."
        )
    return xr.DataArray(array, dims=(*dims, STOKES_DIM))


def _stokes_vector_attrs(side: str) -> dict[str, str]:
    return {"long_name": f"Stokes vector of the {side}", "units": "1"}


def _parse_retarder_angles(value: object, name: str) -> xr.DataArray:
    """Check the angles of one retarder, and return them in degrees. A plain sequence lies along "frame"."""
    angles = as_degrees(value, name)
    if not isinstance(angles, xr.DataArray):
        if angles.ndim > 1:
            raise MuellerError(
                f"{name} has shape {angles.shape}. Give one angle for each frame, or a DataArray."
            )
        angles = xr.DataArray(angles, dims=[FRAME_DIM] if angles.ndim else [])
    if not np.isfinite(angles).all():
        raise MuellerError(f"{name} holds NaN or an infinity. Leave out the frames without an angle.")
    return angles


def _parse_retarder_parameter(value: object, name: str, state_dims: Dims) -> xr.DataArray:
    """Check one of the `RETARDER_PARAMETERS`, and return it in degrees. It must be the same in all frames."""
    degrees = as_degrees(value, name)
    if degrees.ndim and not isinstance(degrees, xr.DataArray):
        raise MuellerError(
            f'{name} is an array without dimension names. Name them: xr.DataArray({name}, dims="wavelength").'
        )
    parameter = xr.DataArray(degrees)
    shared_dims = [dim for dim in parameter.dims if dim in state_dims]
    if shared_dims:
        raise MuellerError(
            f"{name} changes from frame to frame, along {format_names(shared_dims)}. Add an offset to the angles "
            "instead, or give the states themselves to Polarimeter."
        )
    return parameter


def _build_explicit_states(ds: xr.Dataset, dims: Dims) -> States:
    """Return states whose table has the distinct Stokes vectors of the generator, and then those of the analyzer."""
    point_sizes = {
        dim: size
        for side in SIDE_NAMES
        for dim, size in ds[side].sizes.items()
        if dim not in (*dims, STOKES_DIM)
    }
    generator_columns, generator_indices = _tabulate_side(ds.variables["generator"], dims, point_sizes)
    analyzer_columns, analyzer_indices = _tabulate_side(ds.variables["analyzer"], dims, point_sizes)
    table = xr.Variable((*point_sizes, ENTRY_DIM), np.concatenate([generator_columns, analyzer_columns], -1))
    distinct_states = partial(_unpack_stokes_vectors, generator_columns.shape[-1] // 4)
    return _assemble_states(ds, dims, table, distinct_states, [generator_indices, analyzer_indices])


def _tabulate_side(
    vectors: xr.Variable, dims: Dims, point_sizes: Mapping[Hashable, int]
) -> tuple[np.ndarray, xr.Variable]:
    """Find the distinct states of one side. Two states are the same if they are equal at every point.

    Return the side's columns of the table, of shape (*points, 4 × distinct states), and the index of each of its
    states among the distinct ones.
    """
    state_sizes = {dim: size for dim, size in vectors.sizes.items() if dim in dims}
    vectors = vectors.transpose(*state_sizes, ...)
    n_state_dims = len(state_sizes)
    all_states = vectors.values.reshape(prod(state_sizes.values()), *vectors.shape[n_state_dims:])
    first_positions, indices = _find_distinct(all_states)

    distinct = xr.Variable((ENTRY_DIM, *vectors.dims[n_state_dims:]), all_states[first_positions])
    distinct = distinct.set_dims({**point_sizes, **distinct.sizes})
    distinct = distinct.transpose(*point_sizes, ENTRY_DIM, STOKES_DIM)
    columns = distinct.values.reshape(*point_sizes.values(), 4 * len(first_positions))
    return columns, xr.Variable(tuple(state_sizes), indices.reshape(tuple(state_sizes.values())))


def _unpack_stokes_vectors(n_generator_states: int, table: np.ndarray) -> SidePair:
    """The `StateModel.distinct_states` of explicit states."""
    vectors = table.reshape(*table.shape[:-1], table.shape[-1] // 4, 4)
    return SidePair(vectors[..., :n_generator_states, :], vectors[..., n_generator_states:, :])


def _build_retarder_states(ds: xr.Dataset, dims: Dims) -> States:
    """Return states whose table has the `RETARDER_PARAMETERS`."""
    point_sizes = {dim: size for name in RETARDER_PARAMETERS for dim, size in ds[name].sizes.items()}
    columns = [
        ds.variables[name].set_dims(point_sizes).transpose(*point_sizes).values
        for name in RETARDER_PARAMETERS
    ]
    table = xr.Variable((*point_sizes, ENTRY_DIM), np.stack(columns, -1))

    axes = [ds.variables[name] for name in RETARDER_AXES]
    distinct_angles = []
    state_indices = []
    for axis in axes:
        angles = axis.values.ravel()
        first_positions, indices = _find_distinct(angles % 180)  # half a turn gives the same state
        distinct_angles.append(angles[first_positions])
        state_indices.append(xr.Variable(axis.dims, indices.reshape(axis.shape)))
    distinct_states = partial(_compute_retarder_vectors, SidePair(*distinct_angles))
    states = _assemble_states(ds, dims, table, distinct_states, state_indices)

    if set(axes[0].dims).isdisjoint(axes[1].dims):
        implied_labels = {axis.dims[0]: axis.values for axis in axes if axis.ndim == 1}
        states.frame_numbers.attrs[IMPLIED_LABELS_ATTR] = implied_labels
    return states


def _compute_retarder_vectors(angles: SidePair, table: np.ndarray) -> SidePair:
    """The `StateModel.distinct_states` of a dual rotating retarder."""
    return SidePair(generator_vectors(angles.generator, table), analyzer_vectors(angles.analyzer, table))


def _assemble_states(
    ds: xr.Dataset,
    dims: Dims,
    table: xr.Variable,
    distinct_states: Callable[[np.ndarray], SidePair],
    state_indices: Sequence[xr.Variable],
) -> States:
    """Number the frames, and label them and the table with the coordinates of `ds`.

    `state_indices` has a variable for each side, along some of `dims`. They are broadcast to all frames.
    """
    sizes = {dim: ds.sizes[dim] for dim in dims}
    n_frames = prod(sizes.values())
    if not 0 < n_frames <= MAX_STATES:
        raise MuellerError(
            f"The instrument has {n_frames:,} states along {format_names(dims)}, and takes 1 to {MAX_STATES:,}. "
            "Name as dims only those along which the states change."
        )
    indices_by_frame = [indices.set_dims(sizes).transpose(*dims).values.ravel() for indices in state_indices]
    frame_numbers = xr.Variable(dims, np.arange(n_frames).reshape(*sizes.values()))
    model = StateModel(distinct_states, SidePair(*indices_by_frame))
    return States(_attach_coords(frame_numbers, ds), _attach_coords(table, ds), model)


def _attach_coords(variable: xr.Variable, ds: xr.Dataset) -> xr.DataArray:
    coords = {name: coord for name, coord in ds.coords.items() if set(coord.dims) <= set(variable.dims)}
    return xr.DataArray(variable, coords)


def _find_distinct(rows: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the position at which each distinct row first occurs, and for each row its index among those."""
    seen: dict[bytes, int] = {}
    indices = []
    for row in rows:
        key = (row + 0.0).tobytes()  # adding 0.0 turns -0.0 into 0.0
        indices.append(seen.setdefault(key, len(seen)))
    index_array = np.array(indices, int)
    _, first_positions = np.unique(index_array, return_index=True)
    return first_positions, index_array
