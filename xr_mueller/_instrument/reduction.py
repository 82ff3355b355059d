"""From frames to matrices, and back."""

import math
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core import chunking
from xr_mueller._core.align import align_input
from xr_mueller._core.apply import over_pixels
from xr_mueller._core.cube import Cube, in_order, stacked
from xr_mueller._core.duck_arrays import (
    as_dask,
    get_pint_units,
    get_values,
    masked_to_nan,
    strip_units,
    with_units,
)
from xr_mueller._core.layout import Layout
from xr_mueller._core.names import MISSING_ELEMENTS_ATTR, NAMES
from xr_mueller._core.numpy_arrays import as_matrices, checked_out, without_names
from xr_mueller._core.operation import MUELLER, SIDES, Input, Output
from xr_mueller._core.order import Dims
from xr_mueller._engine.kernel import working_dtype
from xr_mueller._engine.linear import Program, fit, precision_for
from xr_mueller._errors import MuellerError, format_names, warn
from xr_mueller._instrument.inversion import Inversion
from xr_mueller._instrument.states import ENTRY, IMPLIED, States, is_angle
from xr_mueller._io.checks import check_dark_depth
from xr_mueller._io.frames import INTENSITY, find_frames_variable
from xr_mueller._io.lazy import rechunk
from xr_mueller._ops.noise import NOISE

# ---
# Holding frames against the states of an instrument.


_ROUNDED = 0.5  # by which a whole number in a file name may differ from the angle that it stands for
_NO_LEVEL = {"dark": 0.0, "saturation": math.inf}
_TABLE = Input("The instrument", ((None,),))


def check_numbers(dtype: np.dtype) -> None:
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise MuellerError(f"The frames hold {dtype} values. Give intensities, as integers or floats.")


def bare(frames: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Frames without names, with the `shape` of the states in front."""
    array = without_names(frames, None, None)
    check_numbers(array.dtype)
    if array.shape[: len(shape)] == shape:
        return array
    if array.shape[:1] != (count := int(np.prod(shape)),):
        first = " × ".join(map(str, shape)) + (f", or {count}," if len(shape) > 1 else "")
        raise MuellerError(
            f"The frames have shape {array.shape}, and the instrument has {count} states. "
            f"Give {first} frames, in the first {'axes' if len(shape) > 1 else 'axis'}."
        )
    return array.reshape(*shape, *array.shape[1:])


def cube_of(frames: xr.DataArray | xr.Dataset, dims: Dims, var: Hashable | None = None) -> Cube:
    """With the states as its core."""
    if isinstance(frames, xr.Dataset):
        frames = frames[find_frames_variable(frames.data_vars.variables, dims, var, "The Dataset")]
    if absent := [dim for dim in dims if dim not in frames.dims]:
        raise MuellerError(
            f"The frames have the dimensions {format_names(frames.dims) or 'none'}, and lack the instrument's "
            f"{format_names(absent)}. Rename them, or the {{names}} in the pattern of the files."
        )
    check_numbers(frames.dtype)
    pixels = tuple(dim for dim in frames.dims if dim not in dims)
    return Cube(frames, layout=Layout((frames.name,), dims, pixels, ()))


def numbered(frames: xr.DataArray, expected: xr.DataArray, whose: str = "the instrument") -> np.ndarray:
    """The value of `expected` for each frame: by labels where both have them, and otherwise by order."""
    expected = expected.isel({dim: _order(frames, expected, dim, whose) for dim in expected.dims})
    for name in filter(is_angle, expected.coords):
        ours, theirs = expected.coords.variables[name], frames.coords.variables.get(name)
        if theirs is None or name in expected.dims or {*theirs.dims} != {*ours.dims}:
            continue
        wanted, found = get_values(ours).ravel(), get_values(theirs.transpose(*ours.dims)).ravel()
        numbers = {wanted.dtype.kind, found.dtype.kind} <= {*"iuf"}
        if (differs := ~np.isclose(found, wanted, 0, _ROUNDED) if numbers else found != wanted).any():
            k = differs.argmax()
            raise MuellerError(
                f"The frames do not match the states: {name!r} of frame {k} is {found[k]}, and that of {whose} "
                f"{wanted[k]}. Put the frames in its order, or make an instrument with their angles."
            )
    return expected.values


def _order(frames: xr.DataArray, expected: xr.DataArray, dim: Hashable, whose: str) -> Any:
    if dim not in frames.coords or dim not in expected.coords:
        if frames.sizes[dim] != expected.sizes[dim]:
            labels = f", labelled {format_names(frames[dim].values)}" if dim in frames.coords else ""
            raise MuellerError(
                f"There are {frames.sizes[dim]} frames along {dim!r}{labels}; {whose} has {expected.sizes[dim]} "
                "states. Give one frame for each."
            )
        if dim in frames.coords and (angles := expected.attrs.get(IMPLIED, {}).get(dim)) is not None:
            places = _nearest(frames[dim].values, angles)
            if sorted(places) == list(range(len(angles))):  # files come sorted, and the angles need not be
                return places
        if dim in frames.coords and frames[dim].dtype.kind in "OSUT":
            warn(
                f"The frames along {dim!r} are taken in the order {format_names(frames[dim].values)}, since {whose} "
                "has no labels there. Label its states, and they are matched by name."
            )
        return slice(None)
    found, wanted = frames[dim].values, expected[dim].values
    if len(found) == len(wanted) and (found == wanted).all():
        return slice(None)
    places = _nearest(found, wanted)
    counts = np.bincount(places[places >= 0], minlength=len(wanted))
    faults = {"missing": wanted[counts == 0], "doubled": wanted[counts > 1], "unknown": found[places < 0]}
    if told := [f"{fault}: {format_names(labels)}" for fault, labels in faults.items() if len(labels)]:
        raise MuellerError(
            f"The frames along {dim!r} do not match the states of {whose} ({'; '.join(told)}). Give one frame "
            f"for each state. If only their labels differ, set them: frames.assign_coords({dim}=...)."
        )
    return places


def _nearest(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The place of each label, or -1."""
    if not {found.dtype.kind, wanted.dtype.kind} <= {*"iuf"}:
        places = {str(label): k for k, label in enumerate(wanted)}
        return np.array([places.get(str(label), -1) for label in found], int)
    order = np.argsort(values := wanted.astype(float))
    nearest = order[np.searchsorted((values[order][1:] + values[order][:-1]) / 2, found)]
    allowed = _ROUNDED if found.dtype.kind != "f" else 1e-6 * abs(values).max()
    return np.where(abs(found - values[nearest]) <= allowed, nearest, -1)


def table_for(states: States, cube: Cube, *, may_add_dims: bool = False) -> xr.Variable:
    """The rows of the instrument's table for these pixels."""
    points = states.points
    if not points.ndim:
        return states.table.variable
    cure = "Give data with the same size and labels there, or with some of those labels."
    absent = [dim for dim in points.dims if dim not in cube.layout.pixel_dims and cube.label(dim) is None]
    if absent and not may_add_dims:
        raise MuellerError(
            f"The instrument varies along {format_names(absent)}, and the frames do not. {cure}"
        )
    try:
        return align_input(states.table, _TABLE, cube, may_add_dims)
    except MuellerError as error:  # its cure is one for a DataArray
        raise MuellerError(f"{str(error).partition('. ')[0]}. {cure}") from None


def level(value: Any, name: str, units: Any) -> np.ndarray:
    """The dark signal or the saturation, in the pint `units` of the frames. In an array, NaN stands for no data."""
    if value is None:
        return np.array(_NO_LEVEL[name])
    values = masked_to_nan(
        strip_units(value if units is None or get_pint_units(value) is None else value.to(units))
    )
    if values.dtype.kind not in "iuf" or not (
        values.ndim or np.isfinite(values) or values == _NO_LEVEL[name]
    ):
        raise MuellerError(
            f"{name} is {value!r:.60}. Give a number in the units of the frames, or an array of them."
        )
    return values


def levels_for(cube: Cube, dark: Any, saturation: Any) -> list[xr.Variable]:
    """The dark signal, which may differ from frame to frame, and the saturation of each pixel."""
    if isinstance(dark, xr.DataArray):
        check_dark_depth(cube.obj, dark)
    everywhere = Cube(cube.obj, layout=cube.layout._replace(pixel_dims=cube.obj.dims))
    found = []
    for name, value, among in (("dark", dark, everywhere), ("saturation", saturation, cube)):
        if isinstance(value, xr.DataArray) and (units := get_pint_units(value.data)) is not None:
            value = value.copy(data=value.data.m_as(cube.pint_units or units))
        value = align_input(
            value, Input(name, check=partial(level, name=name, units=cube.pint_units)), among, False
        )
        found.append(value if isinstance(value, xr.Variable) else xr.Variable((), value))
    return found


def bare_levels(frames: np.ndarray, axes: int, dark: Any, saturation: Any, units: Any) -> list[np.ndarray]:
    """The same for frames without names, of which the first `axes` are the states'. Both have all axes."""
    found = []
    for name, value, shape in (("dark", dark, frames.shape), ("saturation", saturation, frames.shape[axes:])):
        values = level(value, name, units)
        if name == "dark" and values.shape == (math.prod(shape[:axes]), *shape[axes:]):
            values = values.reshape(shape)
        check_broadcasts(name, values.shape, shape)
        found.append(values[(None,) * (len(shape) - values.ndim)])
    return found


def check_broadcasts(name: str, shape: tuple[int, ...], onto: tuple[int, ...]) -> None:
    if len(shape) > len(onto) or any(a not in (1, b) for a, b in zip(shape[::-1], onto[::-1], strict=False)):
        raise MuellerError(
            f"{name} has shape {shape}, which does not broadcast to the frames' {onto}. "
            "Put its axes last in the frames, or give DataArrays, which are matched by name."
        )


def intensities(
    frames: Any, states: xr.DataArray, dark: Any, saturation: Any, names: Dims = ()
) -> xr.DataArray:
    """For a calibration: in memory, as float64, less the dark signal, and with the dimensions of `states` last.

    A saturated value is NaN. The last axes of frames without names get these `names`.
    """
    if not isinstance(frames, xr.DataArray | xr.Dataset):
        array = bare(frames, states.shape)
        levels = bare_levels(array, states.ndim, dark, saturation, get_pint_units(frames))
        values = np.where(array < levels[1], array.astype(float) - levels[0], np.nan)
        pixels = [*(f"dim_{k}" for k in range(array.ndim - states.ndim - len(names))), *names]
        dims = [*states.dims, *pixels[len(pixels) - (array.ndim - states.ndim) :]]
        return xr.DataArray(values, dims=dims).transpose(..., *states.dims)
    cube = cube_of(frames, states.dims)
    variable, (offset, limit) = cube.variables[0].to_base_variable(), levels_for(cube, dark, saturation)
    values = (variable.astype(float) - offset).where(variable < limit).transpose(..., *states.dims).compute()
    return xr.DataArray(values.values, cube.obj.coords, values.dims)


# ---
# From frames to matrices, and back.


class Reducer:
    """It keeps the weights, once they have been needed in memory."""

    def __init__(self, states: States) -> None:
        self.states, self.inversion = states, Inversion(states)
        self._weights: dict[np.dtype, np.ndarray] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_weights": {}}

    def _kept_weights(self, dtype: np.dtype) -> np.ndarray:
        if dtype not in self._weights:
            self._weights[dtype] = self.inversion.weights(self.states.table.values, dtype)
        return self._weights[dtype]

    def _outputs(self) -> list[Output]:
        if not (spare := self.inversion.spare):
            return [MUELLER]
        return [MUELLER, NOISE._replace(more={"spare_frames": spare, "allowance": self.inversion.allowance})]

    def of_array(self, frames: Any, dark: Any, saturation: Any, out: Any) -> dict[str, np.ndarray]:
        numbers, units = self.states.frames.values, get_pint_units(frames)
        array, axes = bare(frames, numbers.shape), numbers.ndim
        pixels, dtype, outputs = array.shape[axes:], precision_for(array.dtype), self._outputs()
        dark, limit = bare_levels(array, axes, dark, saturation, units)
        check_broadcasts("The calibration", self.states.table.shape[:-1], pixels)
        forms = {o.name: ((*pixels, *(axis.size for axis in o.axes)), dtype) for o in outputs}
        out = {name: strip_units(each) for name, each in out.items()} if isinstance(out, Mapping) else out
        given = checked_out(
            forms, {} if out is None else out, lone=len(forms) == 1 and isinstance(out, np.ndarray)
        )
        last = (*range(axes, array.ndim), *range(axes))
        inputs = array.transpose(last), dark.transpose(last), limit, self._kept_weights(dtype)
        results = _solved(self.inversion.program, numbers, given, *inputs)
        results = results if len(outputs) > 1 else [results]
        return {o.name: with_units(a, o.pint_units(units)) for o, a in zip(outputs, results, strict=True)}

    def of_cube(self, cube: Cube, dark: Any, saturation: Any) -> xr.Dataset:
        dims, outputs, frames = self.states.dims, self._outputs(), cube.variables[0].to_base_variable()
        numbers, dtype = numbered(cube.obj, self.states.frames), precision_for(frames.dtype)
        dark, limit = levels_for(cube, dark, saturation)
        dark = dark.set_dims([*(dim for dim in dims if dim not in dark.dims), *dark.dims])
        frames = _in_blocks(frames, dims, dtype) if cube.lazy else frames
        operands = [
            (frames, dims),
            (dark, dims),
            (limit, ()),
            (self._weights_for(cube, frames, dtype), (ENTRY,)),
        ]
        new_dims = cube.new_dims(SIDES)
        forms = [({new_dims[axis]: axis.size for axis in output.axes}, dtype) for output in outputs]
        solve = partial(_solved, self.inversion.program, numbers, [None] * len(outputs))
        results = over_pixels(solve, "reduce", operands, forms)
        named = {o.name: cube.described(result, o) for o, result in zip(outputs, results, strict=True)}
        ds = cube.labelled(named, new_dims, dataset=True)
        rows, columns = self.inversion.shape
        missing = [name for k, name in enumerate(NAMES) if k // 4 >= rows or k % 4 >= columns]
        return ds.assign_attrs({MISSING_ELEMENTS_ATTR: " ".join(missing)}) if missing else ds

    def _weights_for(self, cube: Cube, frames: xr.Variable, dtype: np.dtype) -> xr.Variable:
        """For lazy frames they are made block by block, since those of each pixel outweigh its frames."""
        table = table_for(self.states, cube)
        if table.data is self.states.table.data and (table.ndim == 1 or not cube.lazy):
            return xr.Variable(table.dims, self._kept_weights(dtype))
        if cube.lazy:
            table = table.chunk({dim: frames.chunksizes.get(dim, -1) for dim in table.dims})
        self.inversion.allowance  # noqa: B018  found here, and not by every worker
        make, form = partial(self.inversion.weights, dtype=dtype), {ENTRY: self.inversion.program.weights}
        return xr.Variable(*over_pixels(make, "weights", [(table, (ENTRY,))], [(form, dtype)])[0])

    def simulated(self, matrices: Any, var: Hashable | None, dims: Any) -> Any:
        states = self.states
        record = partial(_recorded, self.inversion, states.frames.shape)
        if not isinstance(matrices, xr.Dataset | xr.DataArray):
            array = as_matrices(matrices, var, dims)
            try:
                np.broadcast_shapes(array.shape[:-2], states.table.shape[:-1])
            except ValueError:
                raise MuellerError(
                    f"The calibration has shape {states.table.shape[:-1]}, and the matrices {array.shape}. "
                    "Put its axes last among their pixels, or give a DataArray, which is matched by name."
                ) from None
            frames = record(array, states.table.values)
            first = np.moveaxis(frames, range(-states.frames.ndim, 0), range(states.frames.ndim))
            return with_units(first, get_pint_units(matrices))
        cube, sides = Cube(matrices, var, dims), ("xr_mueller_row", "xr_mueller_col")
        if taken := [
            dim for dim in states.dims if dim in cube.layout.pixel_dims or cube.label(dim) is not None
        ]:
            raise MuellerError(
                f"The matrices have {format_names(taken)}, along which the states change. Rename it."
            )
        whole = stacked(in_order(cube), sides)
        operands = [(whole, sides), (table_for(states, cube, may_add_dims=True), (ENTRY,))]
        (result,) = over_pixels(
            record, "simulate", operands, [(states.frames.sizes, working_dtype([whole.dtype]))]
        )
        recorded = cube.labelled({INTENSITY.name: cube.described(result, INTENSITY)}, {}, dataset=False)
        return recorded.assign_coords(states.frames.coords).transpose(*states.dims, ...)


def _in_blocks(frames: xr.Variable, dims: tuple[Hashable, ...], dtype: np.dtype) -> xr.Variable:
    """All frames of a pixel in one block, and no block too large for that."""
    frames = frames.copy(deep=False, data=as_dask(frames.data))
    pixel = frames.dtype.itemsize * int(np.prod([frames.sizes[dim] for dim in dims])) + 17 * dtype.itemsize
    now = {dim: max(1, *chunks) for dim, chunks in frames.chunksizes.items() if dim not in dims}
    smaller = {dim: size for dim, size in chunking.split_chunks(now, pixel).items() if size < now[dim]}
    return frames.copy(deep=False, data=rechunk(frames, smaller | dict.fromkeys(dims, -1)))


def _solved(program: Program, numbers: np.ndarray, out: Any, *arrays: np.ndarray) -> Any:
    """The frames and the dark signal end in the axes of `numbers`, which says which frame each is."""
    frames, dark, limit, weights = map(np.asarray, arrays)
    axes = numbers.ndim
    slots = np.take(program.values, numbers).reshape(-1, numbers.shape[-1])
    if axes > 2 and dark.shape[-axes:-1] != (1,) * (axes - 1):
        dark = np.broadcast_to(dark, (*dark.shape[:-axes], *numbers.shape))
    frames, dark = (
        a.reshape(*a.shape[:-axes], int(np.prod(a.shape[-axes:-1])), a.shape[-1]) for a in (frames, dark)
    )
    results = fit(program, slots, frames, dark, limit, weights, out)
    return tuple(results) if len(results) > 1 else results[0]


def _recorded(
    inversion: Inversion, shape: tuple[int, ...], matrices: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """I = a · M · g, frame by frame in memory. An element that the instrument does not see may be NaN."""
    (rows, columns), dtype = inversion.shape, working_dtype([matrices.dtype])
    pixels = np.broadcast_shapes(matrices.shape[:-2], table.shape[:-1])
    planes = [np.array(matrices[..., i, j], float, order="C") for i, j in np.ndindex(rows, columns)]
    frames = np.empty((inversion.count, *pixels), dtype)
    generator, analyzer = inversion.model.distinct(table)
    with np.errstate(invalid="ignore"):
        for k, (g, a) in enumerate(zip(*inversion.model.picks, strict=True)):
            terms = zip(planes, np.ndindex(rows, columns), strict=True)
            frames[k] = sum(m * (analyzer[..., a, i] * generator[..., g, j]) for m, (i, j) in terms)
    return np.moveaxis(frames.reshape(*shape, *pixels), range(len(shape)), range(-len(shape), 0))
