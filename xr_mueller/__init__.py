"""Find, filter, repair and decompose Mueller matrices with xarray.

Importing this package adds the accessor ``.mueller`` to Dataset, DataArray and DataTree.
"""

from xr_mueller import _accessor
from xr_mueller._errors import MuellerError
from xr_mueller._labelled import (
    cloude,
    coherency,
    eigenvalues,
    filter,
    from_coherency,
    from_covariance,
    from_jones,
    from_kennaugh,
    lu_chipman,
    margin,
    noise_tolerance,
    normalize,
    passive_mask,
    phantom,
    physical_mask,
    purity,
    repair,
    status,
    summary,
    to_elements,
    to_matrix,
)
from xr_mueller._options import set_options
from xr_mueller._plots import Plots
from xr_mueller._version import __version__

_accessor.MuellerAccessor.plot = property(lambda self: Plots(self._obj, **self._choice))

__all__ = [
    "MuellerError",
    "__version__",
    "cloude",
    "coherency",
    "eigenvalues",
    "filter",
    "from_coherency",
    "from_covariance",
    "from_jones",
    "from_kennaugh",
    "lu_chipman",
    "margin",
    "noise_tolerance",
    "normalize",
    "passive_mask",
    "phantom",
    "physical_mask",
    "purity",
    "repair",
    "set_options",
    "status",
    "summary",
    "to_elements",
    "to_matrix",
]
