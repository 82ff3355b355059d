"""From frames to Mueller matrices (`Polarimeter.reduce`) and back (`Polarimeter.simulate`)."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mueller._core import chunking
from xr_mueller._core.apply import apply_over_pixels
from xr_mueller._core.chunked_arrays import as_dask, rechunk_variable
from xr_mueller._core.cube import Cube, get_elements, stack_elements
from xr_mueller._core.duck_arrays import attach_units, get_pint_units, strip_units
from xr_mueller._core.names import ELEMENT_NAMES, MISSING_ELEMENTS_ATTR
from xr_mueller._core.numpy_arrays import as_matrices, resolve_out
from xr_mueller._core.operation import MATRIX_AXES, MUELLER_OUTPUT, Output
from xr_mueller._core.order import Dims
from xr_mueller._core.signatures import DimsOption, OutArrays, VarOption
from xr_mueller._engine.kernel import working_dtype
from xr_mueller._engine.linear import choose_fit_dtype, fit_pixels
from xr_mueller._engine.program import Program
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._instrument import matching
from xr_mueller._instrument.inversion import Inversion
from xr_mueller._instrument.matching import CameraLevels
from xr_mueller._instrument.states import ENTRY_DIM, States
from xr_mueller._io.frames import INTENSITY
from xr_mueller._io.lazy import rechunk
from xr_mueller._ops.noise import NOISE_OUTPUT

_RESULT_VALUES_PER_PIXEL = 17  # sixteen elements and the noise
_TEMPORARY_MATRIX_DIMS = ("xr_mueller_row", "xr_mueller_col")  # names that no dimension of the user has


class Reducer:
    """Applies an instrument to arrays. It caches the solver's weights once they have been needed in memory."""

    def __init__(self, states: States) -> None:
        self.states = states
        self.inversion = Inversion(states)
        self._weights_by_dtype: dict[np.dtype, np.ndarray] = {}

    def __getstate__(self) -> dict[str, object]:
        """Leave the cached weights out of a pickle."""
        return vars(self) | {"_weights_by_dtype": {}}

    def reduce_numpy(self, frames: ArrayLike, levels: CameraLevels, out: OutArrays) -> dict[str, np.ndarray]:
        """Reduce an array whose first axes are the frames. Return the results by name, in `out` where it has them."""
        frame_numbers = self.states.frame_numbers.values
        n_state_axes = frame_numbers.ndim
        units = get_pint_units(frames)
        array = matching.make_frames_array(frames, frame_numbers.shape)
        pixel_shape = array.shape[n_state_axes:]
        dtype = choose_fit_dtype(array.dtype)
        outputs = self._list_outputs()
        dark, saturation = matching.broadcast_levels(array, n_state_axes, levels, units)
        matching.check_broadcasts_to_frames("The calibration", self.states.table.shape[:-1], pixel_shape)
        out_arrays = _parse_out(out, outputs, pixel_shape, dtype)

        if levels.saturation is None:
            matching.warn_if_clipped(array)

        states_last = (*range(n_state_axes, array.ndim), *range(n_state_axes))
        solution = _solve_block(
            self.inversion.program,
            frame_numbers,
            out_arrays,
            array.transpose(states_last),
            dark.transpose(states_last),
            saturation,
            self._get_cached_weights(dtype),
        )
        results = solution if isinstance(solution, tuple) else (solution,)
        return {
            output.name: attach_units(result, output.pint_units(units))
            for output, result in zip(outputs, results, strict=True)
        }

    def reduce_xarray(self, cube: Cube, levels: CameraLevels) -> xr.Dataset:
        """Reduce frames from `matching.make_frames_cube`. The result is lazy if the frames or the levels are."""
        dims = self.states.dims
        outputs = self._list_outputs()
        frames = cube.variables[0].to_base_variable()
        frame_numbers = matching.match_frames(cube.obj, self.states.frame_numbers)
        dtype = choose_fit_dtype(frames.dtype)
        dark, saturation = matching.align_levels(cube, levels)
        dims_not_in_dark = [dim for dim in dims if dim not in dark.dims]
        dark = dark.set_dims([*dims_not_in_dark, *dark.dims])
        if cube.is_lazy:
            frames = _rechunk_frames(frames, dims, dtype)
        weights = self._align_weights(cube, frames, dtype)

        operands = [(frames, dims), (dark, dims), (saturation, ()), (weights, (ENTRY_DIM,))]
        matrix_dims = cube.name_new_dims(MATRIX_AXES)
        result_specs = []
        for output in outputs:
            core_sizes = {matrix_dims[axis]: axis.size for axis in output.axes}
            result_specs.append((core_sizes, dtype))
        no_out_arrays = [None] * len(outputs)
        solve = partial(_solve_block, self.inversion.program, frame_numbers, no_out_arrays)
        if levels.saturation is None and frames.dtype.kind in "iu":
            solve = partial(_warn_if_clipped_and_solve, solve)
        results = apply_over_pixels(solve, "reduce", operands, result_specs)

        variables = {
            output.name: cube.attach_attrs(result, output)
            for output, result in zip(outputs, results, strict=True)
        }
        ds = cube.wrap_results(variables, matrix_dims, as_dataset=True)
        n_rows, n_columns = self.inversion.shape
        unmeasured = [name for k, name in enumerate(ELEMENT_NAMES) if k // 4 >= n_rows or k % 4 >= n_columns]
        return ds.assign_attrs({MISSING_ELEMENTS_ATTR: " ".join(unmeasured)}) if unmeasured else ds

    def simulate_numpy(self, matrices: ArrayLike, var: VarOption, dims: DimsOption) -> np.ndarray:
        """Return the frames of an array of matrices, with the states' axes first. `var` and `dims` must be None."""
        array = as_matrices(matrices, var, dims)
        table = self.states.table.values
        try:
            np.broadcast_shapes(array.shape[:-2], table.shape[:-1])
        except ValueError:
            raise MuellerError(
                f"The calibration has shape {table.shape[:-1]}, and the matrices {array.shape}. "
                "Put its axes last among their pixels, or give a DataArray, which is matched by name."
            ) from None
        state_shape = self.states.frame_numbers.shape
        frames = _simulate_block(self.inversion, state_shape, array, table)
        states_first = np.moveaxis(frames, range(-len(state_shape), 0), range(len(state_shape)))
        return attach_units(states_first, get_pint_units(matrices))

    def simulate_xarray(self, cube: Cube) -> xr.DataArray:
        """Return the frames of a cube of matrices, with the states' dimensions first. They are lazy if the cube is."""
        frame_numbers = self.states.frame_numbers
        clashes = [
            dim
            for dim in self.states.dims
            if dim in cube.layout.pixel_dims or cube.get_label(dim) is not None
        ]
        if clashes:
            raise MuellerError(
                f"The matrices have {format_names(clashes)}, along which the states change. Rename it."
            )
        matrices = stack_elements(get_elements(cube), _TEMPORARY_MATRIX_DIMS)
        table = matching.align_table(self.states, cube, may_add_dims=True)
        operands = [(matrices, _TEMPORARY_MATRIX_DIMS), (table, (ENTRY_DIM,))]
        result_spec = (frame_numbers.sizes, working_dtype([matrices.dtype]))
        simulate = partial(_simulate_block, self.inversion, frame_numbers.shape)
        (result,) = apply_over_pixels(simulate, "simulate", operands, [result_spec])
        frames = cube.wrap_results(
            {INTENSITY.name: cube.attach_attrs(result, INTENSITY)}, {}, as_dataset=False
        )
        return frames.assign_coords(frame_numbers.coords).transpose(*self.states.dims, ...)

    def _list_outputs(self) -> list[Output]:
        """Return the matrix, and also the noise if there are spare frames to estimate it from."""
        n_spare_frames = self.inversion.n_spare_frames
        if not n_spare_frames:
            return [MUELLER_OUTPUT]
        attrs = {"spare_frames": n_spare_frames, "allowance": self.inversion.noise_inflation}
        return [MUELLER_OUTPUT, NOISE_OUTPUT._replace(extra_attrs=attrs)]

    def _get_cached_weights(self, dtype: np.dtype) -> np.ndarray:
        """Return the weights at all points of the instrument. They are computed on first use."""
        if dtype not in self._weights_by_dtype:
            self._weights_by_dtype[dtype] = self.inversion.compute_weights(self.states.table.values, dtype)
        return self._weights_by_dtype[dtype]

    def _align_weights(self, cube: Cube, frames: xr.Variable, dtype: np.dtype) -> xr.Variable:
        """Return the weights for the pixels of the cube, along `ENTRY_DIM`.

        For lazy frames and an instrument with several points, the weights are computed block by block, because the
        weights of a pixel take more memory than its frames.
        """
        table = matching.align_table(self.states, cube)
        is_whole_table = table.data is self.states.table.data
        is_single_point = table.ndim == 1
        if is_whole_table and (is_single_point or not cube.is_lazy):
            return xr.Variable(table.dims, self._get_cached_weights(dtype))
        if cube.is_lazy:
            table = rechunk_variable(table, frames.chunksizes, like=frames.data)
        _ = self.inversion.noise_inflation  # Cache it now, so that the workers do not each compute it.
        compute = partial(self.inversion.compute_weights, dtype=dtype)
        result_spec = ({ENTRY_DIM: self.inversion.program.weight_count}, dtype)
        (weights,) = apply_over_pixels(compute, "weights", [(table, (ENTRY_DIM,))], [result_spec])
        return xr.Variable(*weights)


def _parse_out(
    out: object, outputs: Sequence[Output], pixel_shape: tuple[int, ...], dtype: np.dtype
) -> list[np.ndarray | None]:
    """Check the argument `out`, and return its array for each output, or None where it has none."""
    specs = {}
    for output in outputs:
        core_shape = [axis.size for axis in output.axes]
        specs[output.name] = ((*pixel_shape, *core_shape), dtype)
    if out is None:
        out = {}
    elif isinstance(out, Mapping):
        out = {name: strip_units(array) for name, array in out.items()}
    return resolve_out(specs, out, is_single=len(outputs) == 1 and isinstance(out, np.ndarray))


def _rechunk_frames(frames: xr.Variable, state_dims: Dims, result_dtype: np.dtype) -> xr.Variable:
    """Put all frames of a pixel into one dask chunk. Split along the pixels if the chunks would become too large."""
    frames = frames.copy(deep=False, data=as_dask(frames.data))
    n_frames = prod(frames.sizes[dim] for dim in state_dims)
    bytes_per_pixel = frames.dtype.itemsize * n_frames + _RESULT_VALUES_PER_PIXEL * result_dtype.itemsize
    current = {dim: max(1, *chunks) for dim, chunks in frames.chunksizes.items() if dim not in state_dims}
    allowed = chunking.split_chunks(current, bytes_per_pixel)
    smaller = {dim: size for dim, size in allowed.items() if size < current[dim]}
    return frames.copy(deep=False, data=rechunk(frames, smaller | dict.fromkeys(state_dims, -1)))


def _warn_if_clipped_and_solve(solve: Callable[..., Any], frames: np.ndarray, *others: np.ndarray) -> Any:
    matching.warn_if_clipped(np.asarray(frames))
    return solve(frames, *others)


def _solve_block(
    program: Program,
    frame_numbers: np.ndarray,
    out_arrays: Sequence[np.ndarray | None],
    frames: np.ndarray,
    dark: np.ndarray,
    saturation: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray | tuple[np.ndarray, ...]:
    """Run the solver on one block. Return the matrices; or, if `out_arrays` has two entries, also the noise.

    `frames` and `dark` end in the axes of `frame_numbers`, which tells the state of each frame.
    """
    frames, dark, saturation, weights = map(np.asarray, (frames, dark, saturation, weights))
    n_state_axes = frame_numbers.ndim
    slots = np.take(program.value_slots, frame_numbers).reshape(-1, frame_numbers.shape[-1])
    # The engine takes exactly two axes of states. If the dark signal varies along any of the axes that are merged
    # into the first of those, it needs their full size.
    if n_state_axes > 2 and any(size != 1 for size in dark.shape[-n_state_axes:-1]):
        dark = np.broadcast_to(dark, (*dark.shape[:-n_state_axes], *frame_numbers.shape))
    frames = _reshape_to_two_state_axes(frames, n_state_axes)
    dark = _reshape_to_two_state_axes(dark, n_state_axes)
    results = fit_pixels(program, slots, frames, dark, saturation, weights, out_arrays)
    return tuple(results) if len(results) > 1 else results[0]


def _reshape_to_two_state_axes(array: np.ndarray, n_state_axes: int) -> np.ndarray:
    """Merge all state axes but the last into one axis. That axis has length 1 if there is nothing to merge."""
    pixel_shape = array.shape[:-n_state_axes]
    return array.reshape(*pixel_shape, prod(array.shape[-n_state_axes:-1]), array.shape[-1])


def _simulate_block(
    inversion: Inversion, state_shape: tuple[int, ...], matrices: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """Return I = a · M · g, of shape (*pixels, *state_shape). In memory, each frame is contiguous.

    Only the measured elements are used, so the others may be NaN.
    """
    pixel_shape = np.broadcast_shapes(matrices.shape[:-2], table.shape[:-1])
    planes = {
        (i, j): np.array(matrices[..., i, j], float, order="C") for i, j in np.ndindex(*inversion.shape)
    }
    frames = np.empty((inversion.n_frames, *pixel_shape), working_dtype([matrices.dtype]))
    states = inversion.model.distinct_states(table)
    indices = inversion.model.state_indices
    with np.errstate(invalid="ignore"):
        for k in range(inversion.n_frames):
            g = states.generator[..., indices.generator[k], :]
            a = states.analyzer[..., indices.analyzer[k], :]
            frames[k] = sum(m_ij * (a[..., i] * g[..., j]) for (i, j), m_ij in planes.items())
    n_state_axes = len(state_shape)
    frames = frames.reshape(*state_shape, *pixel_shape)
    return np.moveaxis(frames, range(n_state_axes), range(-n_state_axes, 0))
