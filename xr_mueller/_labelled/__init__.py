"""The free functions: layouts, names and attributes. This is the only layer where xarray meets numba."""

from xr_mueller._labelled.analysis import cloude, coherency, eigenvalues, lu_chipman, margin, purity
from xr_mueller._labelled.convert import from_coherency, from_covariance, from_jones, from_kennaugh
from xr_mueller._labelled.reshape import to_elements, to_matrix
from xr_mueller._labelled.synthetic import phantom
from xr_mueller._labelled.tolerance import DEFAULT_TOL, noise_tolerance
from xr_mueller._labelled.transforms import REPAIRS, filter, normalize, repair
from xr_mueller._labelled.verdicts import (
    DEFAULT_METHOD,
    METHODS,
    passive_mask,
    physical_mask,
    status,
    summary,
)

__all__ = [
    "DEFAULT_METHOD",
    "DEFAULT_TOL",
    "METHODS",
    "REPAIRS",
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
    "status",
    "summary",
    "to_elements",
    "to_matrix",
]
