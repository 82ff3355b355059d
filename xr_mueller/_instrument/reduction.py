"""From frames to matrices, and back."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core import chunking
from xr_mueller._core.apply import over_pixels
from xr_mueller._core.cube import Cube, in_order, stacked
from xr_mueller._core.duck_arrays import as_dask, plain, units_of, with_units
from xr_mueller._core.names import MISSING, NAMES
from xr_mueller._core.numpy_arrays import as_matrices, checked_out
from xr_mueller._core.operation import MUELLER, SIDES, Output
from xr_mueller._engine.kernel import working_dtype
from xr_mueller._engine.linear import Program, fit, precision_for
from xr_mueller._errors import MuellerError, listing
from xr_mueller._instrument import matching
from xr_mueller._instrument.inversion import Inversion
from xr_mueller._instrument.states import ENTRY, States
from xr_mueller._io.frames import INTENSITY
from xr_mueller._io.lazy import rechunk
from xr_mueller._ops.noise import NOISE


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
        numbers, units = self.states.frames.values, units_of(frames)
        array, axes = matching.bare(frames, numbers.shape), numbers.ndim
        pixels, dtype, outputs = array.shape[axes:], precision_for(array.dtype), self._outputs()
        dark, limit = matching.bare_levels(array, axes, dark, saturation, units)
        matching.check_broadcasts("The calibration", self.states.table.shape[:-1], pixels)
        forms = {o.name: ((*pixels, *(axis.size for axis in o.axes)), dtype) for o in outputs}
        out = {name: plain(each) for name, each in out.items()} if isinstance(out, Mapping) else out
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
        numbers, dtype = matching.numbered(cube.obj, self.states.frames), precision_for(frames.dtype)
        dark, limit = matching.levels_for(cube, dark, saturation)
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
        return ds.assign_attrs({MISSING: " ".join(missing)}) if missing else ds

    def _weights_for(self, cube: Cube, frames: xr.Variable, dtype: np.dtype) -> xr.Variable:
        """For lazy frames they are made block by block, since those of each pixel outweigh its frames."""
        table = matching.table_for(self.states, cube)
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
            return with_units(first, units_of(matrices))
        cube, sides = Cube(matrices, var, dims), ("xr_mueller_row", "xr_mueller_col")
        if taken := [
            dim for dim in states.dims if dim in cube.layout.pixel_dims or cube.label(dim) is not None
        ]:
            raise MuellerError(
                f"The matrices have {listing(taken)}, along which the states change. Rename it."
            )
        whole = stacked(in_order(cube), sides)
        operands = [(whole, sides), (matching.table_for(states, cube, may_add_dims=True), (ENTRY,))]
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
    smaller = {dim: size for dim, size in chunking.cut(now, pixel).items() if size < now[dim]}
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
