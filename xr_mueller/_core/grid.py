"""Where the pixels of an image lie: evenly spaced axes, and the affine transform of a map.

A map has a CF grid mapping: a variable whose attributes state the coordinate reference system (CRS). As in
rioxarray, its attribute GeoTransform states the transform. A rotated map has no coordinates along its axes, so it
has only that attribute.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import xarray as xr

from xr_mueller._core.duck_arrays import get_values

CRS_COORD = "spatial_ref"
"""The name that our readers give to the grid mapping."""
TRANSFORM_ATTR = "GeoTransform"
GRID_SHAPE_ATTR = "GeoTransform_shape"
"""The attribute with the shape of a rotated grid. It reveals a later crop, which makes the transform wrong."""

_MAX_LABEL_ERROR_PIXELS = 0.01  # by which evenly spaced labels may miss their positions
_FLOAT64_ROUNDING = 1e-12  # of a label that was computed or printed, relative to the largest label
_MAX_ROUNDING_SPACINGS = 0.1  # labels that differ by more than this share of their spacing never match

_XarrayT = TypeVar("_XarrayT", xr.Dataset, xr.DataArray)


class EvenAxis(NamedTuple):
    """Evenly spaced labels."""

    first: float
    step: float | None  # None if there is only one label


class AxisChange(NamedTuple):
    """How the pixels along one axis are replaced, in units of old pixels from the outer edge of the first."""

    start: float  # the outer edge of the first new pixel
    width: float  # of a new pixel


class Transform(NamedTuple):
    """An affine transform in GDAL's order. It maps the corner of a pixel, at (column, row), to (x, y)."""

    x_origin: float
    x_per_column: float
    x_per_row: float
    y_origin: float
    y_per_column: float
    y_per_row: float

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, object]) -> Self | None:
        """Return the transform that a grid mapping states, or None unless it states six numbers."""
        try:
            return cls(*map(float, str(attrs.get(TRANSFORM_ATTR, "")).split()))
        except (TypeError, ValueError):
            return None

    @property
    def is_rotated(self) -> bool:
        return bool(self.x_per_row or self.y_per_column)

    def to_text(self) -> str:
        return " ".join(repr(float(number)) for number in self)

    def resample(self, rows: AxisChange, columns: AxisChange) -> Self:
        """Return the transform of the new pixels."""
        return type(self)(
            self.x_origin + columns.start * self.x_per_column + rows.start * self.x_per_row,
            self.x_per_column * columns.width,
            self.x_per_row * rows.width,
            self.y_origin + columns.start * self.y_per_column + rows.start * self.y_per_row,
            self.y_per_column * columns.width,
            self.y_per_row * rows.width,
        )


def is_crs_variable(name: Hashable, variable: xr.Variable | xr.DataArray) -> bool:
    """Return True if a variable exists only for its attributes, which state a CRS."""
    has_crs_name = not {"crs_wkt", "grid_mapping_name", CRS_COORD}.isdisjoint({name, *variable.attrs})
    return has_crs_name and variable.ndim < 2


def find_grid_mapping(variables: Mapping[Any, xr.Variable], image: xr.Variable) -> Hashable | None:
    """Return the name of the grid mapping that `image` refers to, or else of the first among the `variables`."""
    names = [name for name, variable in variables.items() if is_crs_variable(name, variable)]
    reference = image.attrs.get("grid_mapping", image.encoding.get("grid_mapping"))
    name = str(reference).partition(":")[0]  # CF also allows "name: x y"
    return name if name in names else next(iter(names), None)


def find_even_axis(labels: np.ndarray, max_error_pixels: float = _MAX_LABEL_ERROR_PIXELS) -> EvenAxis | None:
    """Return the first label and the step, or None unless the labels are evenly spaced numbers.

    Each label may miss its even position by `max_error_pixels` times the step, besides its rounding error.
    """
    if labels.dtype.kind not in "iuf" or not labels.size:
        return None
    first = float(labels[0])
    if len(labels) == 1:
        return EvenAxis(first, None)
    with np.errstate(all="ignore"):
        even_labels, step = np.linspace(first, float(labels[-1]), len(labels), retstep=True)
        tolerance = max_error_pixels * abs(step) + 2 * np.spacing(np.abs(labels).max())
        is_even = step and (np.abs(labels - even_labels) <= tolerance).all()
    return EvenAxis(first, float(step)) if is_even else None


def get_rounding_error(labels: np.ndarray, *other_dtypes: np.dtype) -> float:
    """Return by how much rounding can move these labels, if they are also stored in the other types.

    >>> get_rounding_error(np.array([500.0, 1000])), get_rounding_error(np.array([1e9, 1e9 + 1]), np.dtype("f4"))
    (1e-09, 0.1)
    """
    finite = np.unique(labels[np.isfinite(labels)].astype(float))
    epsilons = [
        2 * float(np.finfo(dtype).eps) for dtype in (labels.dtype, *other_dtypes) if dtype.kind == "f"
    ]
    error = max([_FLOAT64_ROUNDING, *epsilons]) * np.abs(finite).max(initial=0)
    return float(min(error, _MAX_ROUNDING_SPACINGS * np.diff(finite).min(initial=np.inf)))


def snap_to_labels(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Replace each number that differs from one of the `labels` only by rounding with that label.

    >>> snap_to_labels(np.array([0.1 + 0.2, 0.35]), np.array([0.4, 0.3])).tolist()
    [0.3, 0.35]
    """
    kinds = {values.dtype.kind, labels.dtype.kind}
    if "f" not in kinds or not kinds <= set("iuf"):
        return values
    known = np.unique(labels[np.isfinite(labels)])
    if not known.size:
        return values
    nearest = known[np.searchsorted(known[:-1] / 2 + known[1:] / 2, values)]
    return np.where(np.abs(values - nearest) <= get_rounding_error(labels, values.dtype), nearest, values)


def are_same_labels(labels: np.ndarray, other: np.ndarray) -> bool:
    """Return True if two arrays of numbers have the same labels in the same order, apart from rounding."""
    are_numbers = labels.dtype.kind in "iuf" and other.dtype.kind in "iuf"
    return (
        are_numbers and labels.shape == other.shape and np.array_equal(snap_to_labels(other, labels), labels)
    )


def find_transform(
    obj: xr.Dataset | xr.DataArray, image_dims: Sequence[Hashable], grid_mapping: Mapping[Any, object]
) -> Transform | None:
    """Return the position of an image, or None if nothing gives one. `grid_mapping` has the attributes of that.

    The coordinates decide, because xarray's `isel` does not update the stated transform. That transform is used for
    a rotated grid, for the step of an axis that has only one label, and where it is the same but for rounding.
    """
    stated = Transform.from_attrs(grid_mapping)
    has_labels = [dim in obj.coords for dim in image_dims]
    if stated is not None and (stated.is_rotated or not any(has_labels)):
        return stated
    if not all(has_labels):
        return None
    y_labels, x_labels = (get_values(obj.coords.variables[dim]) for dim in image_dims)
    x_edge = _find_edge_and_step(x_labels, stated and (stated.x_origin, stated.x_per_column))
    y_edge = _find_edge_and_step(y_labels, stated and (stated.y_origin, stated.y_per_row))
    if x_edge is None or y_edge is None:
        return None
    return Transform(x_edge[0], x_edge[1], 0, y_edge[0], 0, y_edge[1])


def _find_edge_and_step(labels: np.ndarray, stated: tuple[float, float] | None) -> tuple[float, float] | None:
    """Return the outer edge of the first pixel and the step, for labels at the centres of the pixels."""
    axis = find_even_axis(labels)
    if axis is None:
        return None
    step = axis.step
    if stated is not None:
        stated_edge, stated_step = stated
        if stated_step and are_same_labels(
            stated_edge + (np.arange(len(labels)) + 0.5) * stated_step, labels
        ):
            return stated
        step = step or stated_step
    return (axis.first - step / 2, step) if step else None


def format_grid_shape(shape: Sequence[int]) -> str:
    """Return the value of `GRID_SHAPE_ATTR` for the numbers of rows and columns."""
    return " ".join(map(str, shape))


def is_transform_stale(grid_mapping: Mapping[Any, object], shape: Sequence[int]) -> bool:
    """Return True if a rotated grid has been cropped or thinned since its transform was stated."""
    return GRID_SHAPE_ATTR in grid_mapping and grid_mapping[GRID_SHAPE_ATTR] != format_grid_shape(shape)


def update_transform(
    old: _XarrayT,
    new: _XarrayT,
    image: xr.Variable,
    image_dims: Sequence[Hashable],
    changes: Mapping[Hashable, AxisChange | None],
) -> _XarrayT:
    """Return `new`, which was binned or selected from `old`, with the transform of its own pixels.

    `image` is a variable of `old` on the grid. `changes` says what was done along each dimension. None means that
    the new pixels are not evenly spaced, so that they have no transform.
    """
    variables = old.variables if isinstance(old, xr.Dataset) else old.coords.variables
    name = find_grid_mapping(variables, image)
    if name is None or len(image_dims) != 2 or changes.keys().isdisjoint(image_dims):
        return new
    attrs = dict(variables[name].attrs)
    new_shape = [new.sizes[dim] for dim in image_dims]
    if TRANSFORM_ATTR not in attrs and 1 not in new_shape:  # the coordinates say it all
        return new

    transform = find_transform(old, image_dims, attrs)
    rows, columns = (changes.get(dim, AxisChange(0, 1)) for dim in image_dims)
    if transform is None or rows is None or columns is None:
        attrs.pop(TRANSFORM_ATTR, None)
    else:
        attrs[TRANSFORM_ATTR] = transform.resample(rows, columns).to_text()
        if GRID_SHAPE_ATTR in attrs and not is_transform_stale(attrs, [old.sizes[dim] for dim in image_dims]):
            attrs[GRID_SHAPE_ATTR] = format_grid_shape(new_shape)
    result = new.copy(deep=False)
    (result.variables if isinstance(result, xr.Dataset) else result.coords.variables)[name].attrs = attrs
    return result


def copy_transform(source: xr.Variable, target: xr.Variable) -> xr.Variable:
    """Return a copy of the grid mapping `target` that states the transform of `source`."""
    keys = (TRANSFORM_ATTR, GRID_SHAPE_ATTR)
    result = target.copy(deep=False)
    result.attrs = {key: value for key, value in target.attrs.items() if key not in keys}
    result.attrs |= {key: source.attrs[key] for key in keys if key in source.attrs}
    return result
