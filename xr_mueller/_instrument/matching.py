"""Check a user's frames against an instrument.

This module finds which frame belongs to which state, and which point of the instrument belongs to which pixel. It also
aligns the dark signal and the saturation with the frames. Each job has a function for xarray input, which matches by
names and labels, and most have one for numpy input, where the axes of the states come first.
"""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mueller._core.align import align_input
from xr_mueller._core.cube import Cube
from xr_mueller._core.duck_arrays import get_pint_units, get_values, masked_to_nan, strip_units
from xr_mueller._core.layout import Layout
from xr_mueller._core.numpy_arrays import as_numpy_input
from xr_mueller._core.operation import Input
from xr_mueller._core.order import Dims
from xr_mueller._core.workers import warn_from_task
from xr_mueller._errors import MuellerError, format_names, warn
from xr_mueller._instrument.states import IMPLIED_LABELS_ATTR, States, is_angle_name
from xr_mueller._io.checks import check_dark_depth
from xr_mueller._io.frames import find_frames_variable

# A whole number in a file name may differ by this much from the angle that it stands for.
_MAX_ANGLE_ROUNDING = 0.5
_NEUTRAL_LEVELS = {"dark": 0.0, "saturation": math.inf}  # the values that have no effect
_TABLE_INPUT = Input("The instrument", ((None,),))  # `States.table` has one core dimension, of any size

Frames = xr.DataArray | xr.Dataset | ArrayLike
SignalLevel = float | np.ndarray | xr.DataArray


class CameraLevels(NamedTuple):
    """The arguments `dark` and `saturation`, as the user gave them."""

    # Subtracted from the frames. It may differ from pixel to pixel, and from frame to frame.
    dark: SignalLevel | None
    # A raw value at or above this is saturated. It may differ from pixel to pixel.
    saturation: SignalLevel | None


def make_frames_cube(frames: xr.DataArray | xr.Dataset, dims: Dims, var: Hashable | None = None) -> Cube:
    """Check xarray frames, and return them as a `Cube` with the states' `dims` in place of the matrix dimensions."""
    if isinstance(frames, xr.Dataset):
        frames = frames[find_frames_variable(frames.data_vars.variables, dims, var, "The Dataset")]
    missing_dims = [dim for dim in dims if dim not in frames.dims]
    if missing_dims:
        raise MuellerError(
            f"The frames have the dimensions {format_names(frames.dims) or 'none'}, and lack the instrument's "
            f"{format_names(missing_dims)}. Rename them, or the {{names}} in the pattern of the files."
        )
    _check_frames_dtype(frames.dtype)
    pixel_dims = tuple(dim for dim in frames.dims if dim not in dims)
    return Cube(frames, layout=Layout((frames.name,), dims, pixel_dims, ()))


def make_frames_array(frames: object, state_shape: tuple[int, ...]) -> np.ndarray:
    """Check numpy frames, and return them with the shape (*state_shape, *pixels).

    The user may also give all frames along a single first axis.
    """
    array = as_numpy_input(frames, None, None)
    _check_frames_dtype(array.dtype)
    if array.shape[: len(state_shape)] == state_shape:
        return array
    n_frames = math.prod(state_shape)
    if array.shape[:1] == (n_frames,):
        return array.reshape(*state_shape, *array.shape[1:])
    if len(state_shape) > 1:
        hint = f"Give {' × '.join(map(str, state_shape))}, or {n_frames}, frames, in the first axes."
    else:
        hint = f"Give {n_frames} frames, in the first axis."
    raise MuellerError(
        f"The frames have shape {array.shape}, and the instrument has {n_frames} states. {hint}"
    )


def match_frames(
    frames: xr.DataArray, frame_numbers: xr.DataArray, owner: str = "the instrument"
) -> np.ndarray:
    """Return the number of the state that each frame belongs to, with the axes of `frame_numbers`.

    Frames are matched by their labels where `frame_numbers` has labels too, and otherwise by their order. `owner` is
    how messages refer to the source of `frame_numbers`.
    """
    indexers = {dim: _match_along_dim(frames, frame_numbers, dim, owner) for dim in frame_numbers.dims}
    frame_numbers = frame_numbers.isel(indexers)
    _check_angle_coords(frames, frame_numbers, owner)
    return frame_numbers.values


def align_table(states: States, cube: Cube, *, may_add_dims: bool = False) -> xr.Variable:
    """Return the rows of `States.table` that belong to the pixels of the cube.

    With `may_add_dims`, the instrument may vary along dimensions that the cube lacks.
    """
    points = states.points
    if not points.ndim:
        return states.table.variable
    hint = "Give data with the same size and labels there, or with some of those labels."
    missing_dims = [
        dim for dim in points.dims if dim not in cube.layout.pixel_dims and cube.get_label(dim) is None
    ]
    if missing_dims and not may_add_dims:
        raise MuellerError(
            f"The instrument varies along {format_names(missing_dims)}, and the frames do not. {hint}"
        )
    try:
        return align_input(states.table, _TABLE_INPUT, cube, may_add_dims)
    except MuellerError as error:
        # Keep only the first sentence. The rest tells how to change a DataArray, which an instrument is not.
        cause = str(error).partition(". ")[0]
        raise MuellerError(f"{cause}. {hint}") from None


def align_levels(cube: Cube, levels: CameraLevels) -> tuple[xr.Variable, xr.Variable]:
    """Return the dark signal and the saturation, aligned with xarray frames and in their units."""
    if isinstance(levels.dark, xr.DataArray):
        check_dark_depth(cube.obj, levels.dark)
    # The dark signal may differ from frame to frame. So for it, the dimensions of the states count as pixels too.
    cube_of_values = Cube(cube.obj, layout=cube.layout._replace(pixel_dims=cube.obj.dims))
    dark = _align_level(levels.dark, "dark", cube_of_values, cube.pint_units)
    saturation = _align_level(levels.saturation, "saturation", cube, cube.pint_units)
    return dark, saturation


def broadcast_levels(
    frames: np.ndarray, n_state_axes: int, levels: CameraLevels, units: object
) -> tuple[np.ndarray, np.ndarray]:
    """Return the dark signal and the saturation for frames from `make_frames_array`, in their pint `units`.

    The dark signal gets as many axes as the frames have, and the saturation as many as the pixels have.
    """
    state_shape = frames.shape[:n_state_axes]
    pixel_shape = frames.shape[n_state_axes:]
    dark = _parse_level(levels.dark, "dark", units)
    if dark.shape == (math.prod(state_shape), *pixel_shape):  # all frames along a single first axis
        dark = dark.reshape(frames.shape)
    dark = _prepend_axes(dark, "dark", frames.shape)
    saturation = _parse_level(levels.saturation, "saturation", units)
    return dark, _prepend_axes(saturation, "saturation", pixel_shape)


def warn_if_clipped(frames: np.ndarray) -> None:
    """Warn if integers reach the maximum of their type. Call this if the user has given no saturation."""
    if frames.dtype.kind in "iu" and frames.size and frames.max() == np.iinfo(frames.dtype).max:
        limit = np.iinfo(frames.dtype).max
        warn_from_task(
            f"Some frames reach {limit}, the maximum of their type, so they are probably clipped. Such a pixel gives a "
            f"wrong matrix that may well be physical. Give saturation={limit}, or --saturation {limit}, "
            "to leave it out."
        )


def check_broadcasts_to_frames(name: str, shape: tuple[int, ...], frames_shape: tuple[int, ...]) -> None:
    """Raise unless an array of this `shape` broadcasts to `frames_shape`."""
    trailing_sizes = zip(reversed(shape), reversed(frames_shape), strict=False)
    if len(shape) > len(frames_shape) or any(size not in (1, wanted) for size, wanted in trailing_sizes):
        raise MuellerError(
            f"{name} has shape {shape}, which does not broadcast to the frames' {frames_shape}. "
            "Put its axes last in the frames, or give DataArrays, which are matched by name."
        )


def load_intensities(
    frames: Frames, frame_numbers: xr.DataArray, levels: CameraLevels, point_dims: Dims = ()
) -> xr.DataArray:
    """Load frames for a calibration: as float64, minus the dark signal, and with NaN for saturated values.

    The dimensions of `frame_numbers` come last, but the frames keep their order along them. For numpy frames, the last
    pixel axes get the names `point_dims`, and those before them are called "dim_0", "dim_1" and so on.
    """
    state_dims = frame_numbers.dims
    if isinstance(frames, xr.DataArray | xr.Dataset):
        cube = make_frames_cube(frames, state_dims)
        raw = cube.variables[0].to_base_variable()
        dark, saturation = align_levels(cube, levels)
        if levels.saturation is None and raw.dtype.kind in "iu":
            raw = raw.compute()
            warn_if_clipped(raw.values)
        signal = (raw.astype(float) - dark).where(raw < saturation).transpose(..., *state_dims).compute()
        return xr.DataArray(signal.values, cube.obj.coords, signal.dims)

    array = make_frames_array(frames, frame_numbers.shape)
    dark_array, saturation_array = broadcast_levels(array, len(state_dims), levels, get_pint_units(frames))
    if levels.saturation is None:
        warn_if_clipped(array)
    values = np.where(array < saturation_array, array.astype(float) - dark_array, np.nan)
    n_pixel_axes = array.ndim - len(state_dims)
    n_unnamed = n_pixel_axes - len(point_dims)
    if n_unnamed >= 0:
        pixel_dims = (*(f"dim_{k}" for k in range(n_unnamed)), *point_dims)
    else:
        pixel_dims = point_dims[len(point_dims) - n_pixel_axes :]
    return xr.DataArray(values, dims=(*state_dims, *pixel_dims)).transpose(..., *state_dims)


def _check_frames_dtype(dtype: np.dtype) -> None:
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise MuellerError(f"The frames hold {dtype} values. Give intensities, as integers or floats.")


def _match_along_dim(
    frames: xr.DataArray, frame_numbers: xr.DataArray, dim: Hashable, owner: str
) -> np.ndarray | slice:
    """Return the indexer that puts the states along one dimension into the order of the frames."""
    if dim in frames.coords and dim in frame_numbers.coords:
        return _match_by_labels(frames[dim].values, frame_numbers[dim].values, dim, owner)

    if frames.sizes[dim] != frame_numbers.sizes[dim]:
        shown_labels = f", labelled {format_names(frames[dim].values)}" if dim in frames.coords else ""
        raise MuellerError(
            f"There are {frames.sizes[dim]} frames along {dim!r}{shown_labels}; {owner} has "
            f"{frame_numbers.sizes[dim]} states. Give one frame for each."
        )
    if dim not in frames.coords:
        return slice(None)

    # Only the frames have labels. Files come sorted by their names, while the retarder's angles need not be sorted.
    labels = frames[dim].values
    angles = frame_numbers.attrs.get(IMPLIED_LABELS_ATTR, {}).get(dim)
    if angles is not None:
        positions = _find_label_positions(labels, angles)
        if sorted(positions) == list(range(len(angles))):
            return positions
    if frames[dim].dtype.kind in "OSUT":
        warn(
            f"The frames along {dim!r} are taken in the order {format_names(labels)}, since {owner} "
            "has no labels there. Label its states, and they are matched by name."
        )
    return slice(None)


def _match_by_labels(
    frame_labels: np.ndarray, state_labels: np.ndarray, dim: Hashable, owner: str
) -> np.ndarray | slice:
    """Return the position of each frame among the states. Raise unless each state has exactly one frame."""
    if len(frame_labels) == len(state_labels) and (frame_labels == state_labels).all():
        return slice(None)
    positions = _find_label_positions(frame_labels, state_labels)
    frames_per_state = np.bincount(positions[positions >= 0], minlength=len(state_labels))
    bad_labels = {
        "missing": state_labels[frames_per_state == 0],
        "doubled": state_labels[frames_per_state > 1],
        "unknown": frame_labels[positions < 0],
    }
    problems = [f"{kind}: {format_names(labels)}" for kind, labels in bad_labels.items() if len(labels)]
    if problems:
        raise MuellerError(
            f"The frames along {dim!r} do not match the states of {owner} ({'; '.join(problems)}). Give one frame "
            f"for each state. If only their labels differ, set them: frames.assign_coords({dim}=...)."
        )
    return positions


def _find_label_positions(frame_labels: np.ndarray, state_labels: np.ndarray) -> np.ndarray:
    """Return the position of each frame's label among the states' labels, or -1 if it has none.

    Numbers match the nearest label: integers within `_MAX_ANGLE_ROUNDING`, and floats within their rounding error.
    Other labels match as text.
    """
    if not _are_numeric(frame_labels, state_labels):
        positions = {str(label): k for k, label in enumerate(state_labels)}
        return np.array([positions.get(str(label), -1) for label in frame_labels], int)
    values = state_labels.astype(float)
    ascending = np.argsort(values)
    midpoints = (values[ascending][1:] + values[ascending][:-1]) / 2
    nearest = ascending[np.searchsorted(midpoints, frame_labels)]
    tolerance = 1e-6 * abs(values).max() if frame_labels.dtype.kind == "f" else _MAX_ANGLE_ROUNDING
    return np.where(abs(frame_labels - values[nearest]) <= tolerance, nearest, -1)


def _check_angle_coords(frames: xr.DataArray, frame_numbers: xr.DataArray, owner: str) -> None:
    """Raise if the frames have recorded other angles than their states have.

    This compares the coordinates with "angle" in their name that both have, other than the labels of a dimension.
    `frame_numbers` must already be in the order of the frames.
    """
    for name in filter(is_angle_name, frame_numbers.coords):
        state_coord = frame_numbers.coords.variables[name]
        frame_coord = frames.coords.variables.get(name)
        if (
            frame_coord is None
            or name in frame_numbers.dims
            or set(frame_coord.dims) != set(state_coord.dims)
        ):
            continue
        expected = get_values(state_coord).ravel()
        recorded = get_values(frame_coord.transpose(*state_coord.dims)).ravel()
        if _are_numeric(expected, recorded):
            differs = ~np.isclose(recorded, expected, rtol=0, atol=_MAX_ANGLE_ROUNDING)
        else:
            differs = recorded != expected
        if differs.any():
            k = differs.argmax()
            raise MuellerError(
                f"The frames do not match the states: {name!r} of frame {k} is {recorded[k]}, but {owner} has "
                f"{expected[k]}. Put the frames in the order of the states, or make an instrument with their angles."
            )


def _are_numeric(*arrays: np.ndarray) -> bool:
    return all(array.dtype.kind in "iuf" for array in arrays)


def _align_level(value: SignalLevel | None, name: str, cube: Cube, units: object) -> xr.Variable:
    """Align the dark signal or the saturation with the pixels of the cube, and convert it to the pint `units`."""
    if isinstance(value, xr.DataArray):
        own_units = get_pint_units(value.data)
        if own_units is not None:
            value = value.copy(data=value.data.m_as(units or own_units))
    level_input = Input(name, check=partial(_parse_level, name=name, units=units))
    aligned = align_input(value, level_input, cube, may_add_dims=False)
    return aligned if isinstance(aligned, xr.Variable) else xr.Variable((), aligned)


def _parse_level(value: Any, name: str, units: object) -> np.ndarray:
    """Check the dark signal or the saturation, and return it as an array in the pint `units` of the frames.

    `value` may be a pint Quantity. In an array, NaN stands for no data. A single number must be finite, or else the
    infinite saturation that has no effect.
    """
    if value is None:
        return np.array(_NEUTRAL_LEVELS[name])
    needs_conversion = units is not None and get_pint_units(value) is not None
    level = masked_to_nan(strip_units(value.to(units) if needs_conversion else value))
    if _are_numeric(level) and (level.ndim > 0 or np.isfinite(level) or level == _NEUTRAL_LEVELS[name]):
        return level
    raise MuellerError(
        f"{name} is {value!r:.60}. Give a number in the units of the frames, or an array of them."
    )


def _prepend_axes(level: np.ndarray, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Check that a level broadcasts to `shape`, and give it as many axes by adding axes of length 1 in front."""
    check_broadcasts_to_frames(name, level.shape, shape)
    new_axes = (np.newaxis,) * (len(shape) - level.ndim)
    return level[new_axes]
