"""An angle, as an argument."""

from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.kinds import is_chunked, units_of, unmasked
from xr_mueller._errors import MuellerError


def in_degrees(value: Any, name: str) -> Any:
    """As float64: a DataArray stays one, lazy if it is, and all else becomes a numpy array."""
    labelled = isinstance(value, xr.DataArray)
    data = value.data if labelled else value
    if (units := units_of(data)) is not None:
        if not units.dimensionless:
            raise MuellerError(
                f"{name} is in {units}. Give it in degrees: 360 × the path over the wavelength."
            )
        data = data.m_as("degree")
    elif labelled and str(value.attrs.get("units")).lower() in ("rad", "radian", "radians"):
        raise MuellerError(
            f"The units of {name} say radians, and it takes degrees. "
            f"Convert it if need be, and say so: np.degrees({name}).assign_attrs(units='degree')."
        )
    try:
        data = data if is_chunked(data) else unmasked(data)
    except ValueError:
        data = np.asarray(None)
    if data.dtype.kind not in "iuf":
        raise MuellerError(f"{name} is {value!r:.60}. Give a number of degrees, or a DataArray of them.")
    if not labelled:
        return data.astype(float)
    return xr.DataArray(data.astype(float), value.coords, value.dims, attrs={"units": "degree"})
