"""Maps: variables with one number for each pixel, such as the results of a decomposition. Some of them are cyclic."""

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from numbers import Real

import xarray as xr

from xr_mueller._core.axes import AXIS_NAMES, axis_kind, find_image_dims, look_up_unit
from xr_mueller._core.coding import decode_variable
from xr_mueller._core.cube import find_free_name
from xr_mueller._core.duck_arrays import get_pint_units
from xr_mueller._core.grid import is_crs_variable
from xr_mueller._core.layout import find_layout, split_variables
from xr_mueller._core.operation import COMPONENT_AXIS, PERIOD_ATTR, find_known_result
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError

_FLAG_ATTRS = ("flag_values", "flag_masks", "flag_meanings")
_OTHER_AXES = {*AXIS_NAMES, COMPONENT_AXIS.name, "statistic", "file"} - {"y", "x", "row", "col"}


def list_maps(obj: xr.Dataset | xr.DataArray) -> dict[Hashable, xr.Variable]:
    """Return the data variables that hold real numbers or booleans, decoded. Flags and grid mappings are no maps."""
    return {
        name: decode_variable(variable, obj.attrs)
        for name, variable in split_variables(obj)[0].items()
        if variable.dtype.kind in "biuf" and not is_flags(variable) and not is_crs_variable(name, variable)
    }


def to_dataset_of_maps(obj: xr.Dataset | xr.DataArray) -> xr.Dataset:
    return obj if isinstance(obj, xr.Dataset) else obj.to_dataset(name=_get_array_name(obj))


def restore_type(result: xr.Dataset, given: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    """Undo `to_dataset_of_maps` for a result. Raise if the variable of a given DataArray was left out."""
    if isinstance(given, xr.Dataset):
        return result
    if _get_array_name(given) not in result:
        raise MuellerError("This array has no safe mean. The warning says what to do.")
    array = result[_get_array_name(given)]
    array.name = given.name
    return array


def _get_array_name(array: xr.DataArray) -> Hashable:
    is_usable = array.name is not None and array.name not in array.coords
    return array.name if is_usable else find_free_name("values", array.coords)


def is_flags(variable: xr.Variable) -> bool:
    return any(key in variable.attrs for key in _FLAG_ATTRS)


def find_pixel_dims(obj: xr.Dataset | xr.DataArray) -> Dims:
    """Return the dimensions of the pixels: those of the matrices, or else those of the largest variable."""
    with suppress(MuellerError):
        return find_layout(obj).pixel_dims
    variables = split_variables(obj)[0].values()
    return max(variables, key=lambda variable: variable.size).dims if variables else ()


def find_map_dims(obj: xr.Dataset | xr.DataArray) -> Dims:
    """Return the dimensions of the image, the vertical one first.

    If their names do not tell, they are the last two of the pixels that are not known as another axis. So a line
    scan has one, and a spectrum none.
    """
    labels = obj.coords.to_dataset()
    image_dims = find_image_dims(labels, [dim for dim in obj.dims if dim not in ("row", "col")])
    if image_dims:
        return image_dims
    dims = find_pixel_dims(obj)
    unknown = tuple(dim for dim in dims if axis_kind(labels, dim) not in _OTHER_AXES)
    return find_image_dims(labels, dims) or unknown[-2:]


def get_angle_unit(variable: xr.Variable) -> str | None:
    """Return "degree" or "rad" for an angle, and None for any other variable."""
    stated = variable.attrs.get("units") or get_pint_units(variable.data)
    unit = look_up_unit(str(stated))
    return unit if unit in ("degree", "rad") else None


def get_period(name: Hashable, variable: xr.Variable) -> float | None:
    """Return the period of a cyclic quantity, or None for any other variable.

    Results of earlier releases lack the attribute, and are known by their names.
    """
    if variable.dtype.kind not in "iuf":
        return None
    if PERIOD_ATTR in variable.attrs:
        stated = variable.attrs[PERIOD_ATTR]
    else:
        known = find_known_result(name, variable.attrs)
        stated = None if known is None else known.period
    if not isinstance(stated, Real) or not 0 < float(stated) < math.inf:
        return None
    # A conversion to radians leaves the attribute as it was.
    if stated in (180, 360) and get_angle_unit(variable) == "rad":
        return math.radians(stated)
    return float(stated)


def is_local_std_result(attrs: Mapping[Hashable, object]) -> bool:
    """Return True for the attributes of a result of `local_std`. It has the name of its quantity, but is not cyclic."""
    return "standard_deviation" in str(attrs.get("cell_methods"))


def has_unknown_period(name: Hashable, variable: xr.Variable) -> bool:
    """Return True for an angle that may be cyclic, like an azimuth, or may not, like a retardance."""
    is_known = get_period(name, variable) is not None or find_known_result(name, variable.attrs) is not None
    return not is_known and not is_local_std_result(variable.attrs) and get_angle_unit(variable) is not None
