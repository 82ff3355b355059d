"""Find, filter, repair and decompose Mueller matrices with xarray."""

from xr_mueller._errors import MuellerError
from xr_mueller._version import __version__

__all__ = ["MuellerError", "__version__"]
