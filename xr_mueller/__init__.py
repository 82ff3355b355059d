"""Find, filter, repair and decompose Mueller matrices with xarray.

Importing this package adds the accessor ``.mueller`` to Dataset, DataArray and DataTree.
"""

import importlib as _importlib
import typing as _typing

from xr_mueller._accessor import MuellerAccessor
from xr_mueller._errors import MuellerError, MuellerWarning
from xr_mueller._ops.cloude import cloude
from xr_mueller._ops.coarsen import coarsen
from xr_mueller._ops.coherency import coherency
from xr_mueller._ops.complete import complete
from xr_mueller._ops.diagnose import diagnose
from xr_mueller._ops.differential import differential
from xr_mueller._ops.eigenvalues import eigenvalues
from xr_mueller._ops.estimate_noise import estimate_noise
from xr_mueller._ops.filter import filter
from xr_mueller._ops.from_coherency import from_coherency
from xr_mueller._ops.from_covariance import from_covariance
from xr_mueller._ops.from_jones import from_jones
from xr_mueller._ops.from_kennaugh import from_kennaugh
from xr_mueller._ops.from_partial import from_partial
from xr_mueller._ops.h_a_alpha import h_a_alpha
from xr_mueller._ops.ideal import polarizer, retarder, rotator
from xr_mueller._ops.lu_chipman import lu_chipman
from xr_mueller._ops.margin import margin
from xr_mueller._ops.noise_tolerance import noise_tolerance
from xr_mueller._ops.normalize import normalize
from xr_mueller._ops.passive_mask import passive_mask
from xr_mueller._ops.phantom import phantom
from xr_mueller._ops.physical_mask import physical_mask
from xr_mueller._ops.product import product
from xr_mueller._ops.psi_delta import psi_delta
from xr_mueller._ops.purity import purity
from xr_mueller._ops.repair import repair
from xr_mueller._ops.smooth import smooth
from xr_mueller._ops.status import status
from xr_mueller._ops.stokes_mask import stokes_mask
from xr_mueller._ops.summary import summary
from xr_mueller._ops.to_coherency import to_coherency
from xr_mueller._ops.to_covariance import to_covariance
from xr_mueller._ops.to_elements import to_elements
from xr_mueller._ops.to_jones import to_jones
from xr_mueller._ops.to_matrix import to_matrix
from xr_mueller._options import set_options
from xr_mueller._version import __version__

if _typing.TYPE_CHECKING:
    from xr_mueller._instrument.polarimeter import Polarimeter
    from xr_mueller._pipeline.api import filter_store
    from xr_mueller._pipeline.exporting.export import export
    from xr_mueller._sources.frames import open_frames
    from xr_mueller._sources.opening import open_mueller
else:
    # Imported on first use, which keeps `import xr_mueller` short.
    _LATE = {
        "Polarimeter": "xr_mueller._instrument.polarimeter",
        "open_frames": "xr_mueller._sources.frames",
        "export": "xr_mueller._pipeline.exporting.export",
        "filter_store": "xr_mueller._pipeline.api",
        "open_mueller": "xr_mueller._sources.opening",
    }

    def __getattr__(name: str) -> object:
        if name not in _LATE:
            raise AttributeError(f"module 'xr_mueller' has no attribute {name!r}")
        return getattr(_importlib.import_module(_LATE[name]), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "MuellerAccessor",
    "MuellerError",
    "MuellerWarning",
    "Polarimeter",
    "__version__",
    "cloude",
    "coarsen",
    "coherency",
    "complete",
    "diagnose",
    "differential",
    "eigenvalues",
    "estimate_noise",
    "export",
    "filter",
    "filter_store",
    "from_coherency",
    "from_covariance",
    "from_jones",
    "from_kennaugh",
    "from_partial",
    "h_a_alpha",
    "lu_chipman",
    "margin",
    "noise_tolerance",
    "normalize",
    "open_frames",
    "open_mueller",
    "passive_mask",
    "phantom",
    "physical_mask",
    "polarizer",
    "product",
    "psi_delta",
    "purity",
    "repair",
    "retarder",
    "rotator",
    "set_options",
    "smooth",
    "status",
    "stokes_mask",
    "summary",
    "to_coherency",
    "to_covariance",
    "to_elements",
    "to_jones",
    "to_matrix",
]
