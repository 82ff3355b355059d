"""Which states the generator and the analyzer have in each frame, at each point that has its own calibration."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core import order
from xr_mueller._core.align import in_degrees, together
from xr_mueller._core.duck_arrays import get_values, masked_to_nan
from xr_mueller._core.order import Dims, in_basis_order
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._io.frames import FRAME
from xr_mueller._math.optics import cos_sin, linear_retarder, vector_of

# ---
# Which states the generator and the analyzer have in each frame, at each point that has its own calibration.


STOKES, ENTRY = "stokes", "xr_mueller_entry"
SIDES = ("generator", "analyzer")
IMPLIED = (
    "implied_labels"  # an attribute of `States.frames`: the angles along a dimension, which may label frames
)
MOST_FRAMES = 2**16  # of one measurement

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Model:
    """`distinct` makes the generator's and the analyzer's states, each (..., count, 4), from rows of a table.

    `picks` tells which of each a frame has. It holds nothing large, so that it can go into a dask graph.
    """

    distinct: Callable[[np.ndarray], Pair]
    picks: Pair

    def design(self, table: np.ndarray, shape: tuple[int, int] = (4, 4)) -> np.ndarray:
        """A in A m = I, for that part of the matrix: (..., frames, elements)."""
        g, a = (states[..., picks, :] for states, picks in zip(self.distinct(table), self.picks, strict=True))
        products = a[..., : shape[0], None] * g[..., None, : shape[1]]
        return products.reshape(*products.shape[:-2], shape[0] * shape[1])


@dataclass(frozen=True)
class States:
    """`frames` numbers the frames along their dimensions. `table` has a row for each point, along `ENTRY`."""

    frames: xr.DataArray
    table: xr.DataArray
    model: Model

    @classmethod
    def of(
        cls, ds: xr.Dataset, dims: Dims, table: xr.Variable, distinct: Any, picks: Sequence[xr.Variable]
    ) -> Any:
        """`ds` has the sizes and the labels."""
        sizes = {dim: ds.sizes[dim] for dim in dims}
        if not 0 < (count := int(np.prod(list(sizes.values())))) <= MOST_FRAMES:
            raise MuellerError(
                f"The instrument has {count:,} states along {format_names(dims)}, and takes 1 to {MOST_FRAMES:,}. "
                "Name as dims only those along which the states change."
            )
        first, second = (pick.set_dims(sizes).transpose(*dims).values.ravel() for pick in picks)
        frames = xr.Variable(dims, np.arange(count).reshape(*sizes.values()))
        return cls(_labelled(frames, ds), _labelled(table, ds), Model(distinct, (first, second)))

    @property
    def dims(self) -> Dims:
        return self.frames.dims

    @property
    def points(self) -> xr.DataArray:
        """An array with their dimensions and labels."""
        return self.table.isel({ENTRY: 0})


def _labelled(variable: xr.Variable, ds: xr.Dataset) -> xr.DataArray:
    return xr.DataArray(variable, {k: c for k, c in ds.coords.items() if {*c.dims} <= {*variable.dims}})


def as_names(dims: Any) -> Dims:
    names = tuple(dims) if isinstance(dims, list | tuple) else (dims,)
    if not names or not all(isinstance(name, str) for name in names) or len({*names, STOKES}) <= len(names):
        raise MuellerError(f"dims is {dims!r}. Name the dimensions along which the states change, each once.")
    return names


def is_angle(name: Hashable) -> bool:
    return "angle" in str(name).lower()


def lasting(ds: xr.Dataset, dims: Dims) -> xr.Dataset:
    """In memory, and with only those coordinates that later frames must share. Their times, say, will differ."""

    def lasts(name: Hashable, along: Dims) -> bool:
        return along == (name,) or (is_angle(name) and bool(along) and {*along} <= {*dims})

    ds = ds.drop_vars([name for name, coord in ds.coords.items() if not lasts(name, coord.dims)])
    ds = ds.drop_attrs(deep=False).drop_encoding().compute()
    return ds.copy(deep=True)  # the user may go on to change the arrays


def distinct(rows: Iterable[np.ndarray]) -> Pair:
    """Where each distinct row is first found, and which of these each row is."""
    seen: dict[bytes, int] = {}
    picks = np.array([seen.setdefault((row + 0.0).tobytes(), len(seen)) for row in rows], int)
    return np.unique(picks, return_index=True)[1], picks


def stated(generator: Any, analyzer: Any, dims: Dims) -> xr.Dataset:
    """The arguments of `Polarimeter`, checked."""
    given = zip(SIDES, (generator, analyzer), strict=True)
    ds = together({name: _vectors(value, name, dims) for name, value in given})
    if absent := [dim for dim in dims if dim not in ds.dims]:
        raise MuellerError(
            f"Neither the generator nor the analyzer has the dimension {format_names(absent)}. Name those along which "
            f"the states change, among {format_names(dim for dim in ds.dims if dim != STOKES) or 'none'}, with dims=."
        )
    return lasting(ds, dims)


def _vectors(value: Any, name: str, dims: Dims) -> xr.DataArray:
    if not isinstance(value, xr.DataArray):
        try:
            value = masked_to_nan(value)
        except ValueError:
            value = np.empty(0)
        if value.shape[1:] != (4,) or len(dims) > 1:
            raise MuellerError(
                f"The {name} has shape {value.shape}, for states along {format_names(dims)}. Give a DataArray with a "
                f"dimension {STOKES!r}; or, for one dimension of states, a Stokes vector for each frame: (n, 4)."
            )
        value = xr.DataArray(value, dims=(*dims, STOKES))
    if value.sizes.get(STOKES) != 4:
        raise MuellerError(
            f"The {name} has the sizes {dict(value.sizes)}. Give it a dimension {STOKES!r} of size 4; "
            "a state without a circular part ends in 0."
        )
    if value.dtype.kind not in "iuf":
        raise MuellerError(
            f"The {name} holds {value.dtype} values. Give Stokes vectors, which are real numbers."
        )
    value = in_basis_order(value, (STOKES,), order.STOKES)
    vectors = xr.DataArray(get_values(value.variable).astype(float), value.coords, value.dims)
    vectors.attrs = {"long_name": f"Stokes vector of the {name}", "units": "1"}
    return vectors.drop_vars(STOKES, errors="ignore").transpose(..., STOKES)


def tabulated(ds: xr.Dataset, dims: Dims) -> States:
    """Of a Dataset with the `SIDES`."""
    points = {
        dim: size for name in SIDES for dim, size in ds[name].sizes.items() if dim not in (*dims, STOKES)
    }
    columns, picks = [], []
    for name in SIDES:
        own = {dim: size for dim, size in ds[name].sizes.items() if dim in dims}
        vectors = ds.variables[name].transpose(*own, ...)
        rows = vectors.values.reshape(int(np.prod(list(own.values()))), *vectors.shape[len(own) :])
        firsts, pick = distinct(rows)
        picks.append(xr.Variable(tuple(own), pick.reshape(tuple(own.values()))))
        kept = xr.Variable((ENTRY, *vectors.dims[len(own) :]), rows[firsts])
        kept = kept.set_dims({**points, **kept.sizes}).transpose(*points, ENTRY, STOKES)
        columns.append(kept.values.reshape(*points.values(), 4 * len(firsts)))
    table = xr.Variable((*points, ENTRY), np.concatenate(columns, -1))
    return States.of(ds, dims, table, partial(_split, columns[0].shape[-1] // 4), picks)


def _split(count: int, table: np.ndarray) -> Pair:
    vectors = table.reshape(*table.shape[:-1], table.shape[-1] // 4, 4)
    return vectors[..., :count, :], vectors[..., count:, :]


def place_of(points: xr.DataArray, number: int) -> str:
    """For a message: where that point of the flattened array lies, if there are several."""
    index = zip(points.dims, np.unravel_index(number, points.shape), strict=True)
    words = ", ".join(f"{dim}={points[dim].values[k]}" for dim, k in index)
    return f" at {words}" if words else ""


# ---
# The dual rotating retarder: a polarizer, a turning retarder, the sample, another such retarder, a polarizer.


AXES = ("generator_axis", "analyzer_axis")  # the angles as given. Frames may have coordinates of their names
PARAMETERS = (
    "generator_retardance", "analyzer_retardance", "generator_offset", "analyzer_offset", "polarizer_offset",
)  # fmt: skip


def generator_of(angles: np.ndarray, table: np.ndarray) -> np.ndarray:
    """L(δ1, θ1 + ε1) · (1, 1, 0, 0), for each row of `PARAMETERS` and each angle."""
    turn = linear_retarder(*cos_sin(2 * (angles + table[..., 2:3])), *cos_sin(table[..., 0:1]))
    return vector_of([1, *(row[0] for row in turn)])


def analyzer_of(angles: np.ndarray, table: np.ndarray) -> np.ndarray:
    """½ (1, cos 2ε3, sin 2ε3, 0) · L(δ2, θ2 + ε2)"""
    turn = linear_retarder(*cos_sin(2 * (angles + table[..., 3:4])), *cos_sin(table[..., 1:2]))
    cos, sin = cos_sin(2 * table[..., 4:5])
    return vector_of([1, *(cos * first + sin * second for first, second in zip(*turn[:2], strict=True))]) / 2


def _both(angles: list[np.ndarray], table: np.ndarray) -> Pair:
    return generator_of(angles[0], table), analyzer_of(angles[1], table)


def described(angles: tuple[Any, Any], parameters: Mapping[str, Any]) -> tuple[xr.Dataset, Dims]:
    """The arguments of `rotating_retarders`, checked, and the dimensions of the states."""
    arrays = {}
    for side, value in zip(SIDES, angles, strict=True):
        angle = in_degrees(value, name := f"{side}_angle")
        if not isinstance(angle, xr.DataArray) and angle.ndim > 1:
            raise MuellerError(
                f"{name} has shape {angle.shape}. Give one angle for each frame, or a DataArray."
            )
        angle = angle if isinstance(angle, xr.DataArray) else xr.DataArray(angle, dims=[FRAME][: angle.ndim])
        if not np.isfinite(angle).all():
            raise MuellerError(f"{name} holds NaN or an infinity. Leave out the frames without an angle.")
        arrays[f"the {side}'s angles"] = angle
    if not (dims := tuple(dict.fromkeys(dim for angle in arrays.values() for dim in angle.dims))):
        raise MuellerError("Both angles are single numbers. Give the angles of all frames.")
    for name, value in parameters.items():
        parameter = in_degrees(value, name)
        if parameter.ndim and not isinstance(parameter, xr.DataArray):
            raise MuellerError(
                f'{name} is an array without dimension names. Name them: xr.DataArray({name}, dims="wavelength").'
            )
        arrays[f"the {name}"] = parameter = xr.DataArray(parameter)
        if shared := [dim for dim in parameter.dims if dim in dims]:
            raise MuellerError(
                f"{name} changes from frame to frame, along {format_names(shared)}. Add an offset to the angles "
                "instead, or give the states themselves to Polarimeter."
            )
    names = [*AXES, *PARAMETERS]
    ds = lasting(together(arrays), as_names(dims)).rename(dict(zip(arrays, names, strict=True)))
    for name in names:
        ds[name].attrs = {"long_name": name.replace("_", " "), "units": "degree"}
    return ds, dims


def modelled(ds: xr.Dataset, dims: Dims) -> States:
    """Of a Dataset with the `AXES` and the `PARAMETERS`."""
    points = {dim: size for name in PARAMETERS for dim, size in ds[name].sizes.items()}
    table = np.stack(
        [ds.variables[name].set_dims(points).transpose(*points).values for name in PARAMETERS], -1
    )
    angles, picks = [], []
    for axis in (ds.variables[name] for name in AXES):
        firsts, pick = distinct(axis.values.ravel() % 180)
        angles.append(axis.values.ravel()[firsts])
        picks.append(xr.Variable(axis.dims, pick.reshape(axis.shape)))
    states = States.of(ds, dims, xr.Variable((*points, ENTRY), table), partial(_both, angles), picks)
    first, second = (ds.variables[name] for name in AXES)
    if {*first.dims}.isdisjoint(second.dims):
        states.frames.attrs[IMPLIED] = {
            axis.dims[0]: axis.values for axis in (first, second) if axis.ndim == 1
        }
    return states


def vectors(ds: xr.Dataset, states: States, side: int) -> xr.DataArray:
    """Those of the generator or the analyzer, along the dimensions of its angles."""
    axis, points = ds[AXES[side]], states.points
    values = (generator_of, analyzer_of)[side](axis.values.ravel(), states.table.values)
    attrs = {"long_name": f"Stokes vector of the {SIDES[side]}", "units": "1"}
    dims, shape = (*points.dims, *axis.dims, STOKES), (*points.shape, *axis.shape, 4)
    return xr.DataArray(values.reshape(shape), {**points.coords, **axis.coords}, dims, SIDES[side], attrs)
