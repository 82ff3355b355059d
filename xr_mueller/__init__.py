"""Find, filter, repair and decompose Mueller matrices with xarray.

Importing this package adds the accessor ``.mueller`` to Dataset, DataArray and DataTree.
"""

import importlib as _importlib
import typing as _typing

from xr_mueller._accessor import MuellerAccessor
from xr_mueller._errors import MuellerError, MuellerWarning
from xr_mueller._ops.conversions import (
    coherency,
    from_coherency,
    from_covariance,
    from_jones,
    from_kennaugh,
    normalize,
    to_coherency,
    to_covariance,
    to_elements,
    to_jones,
    to_matrix,
)
from xr_mueller._ops.decompositions import cloude, differential, eigenvalues, h_a_alpha, psi_delta, purity
from xr_mueller._ops.diagnose import diagnose
from xr_mueller._ops.lu_chipman import lu_chipman
from xr_mueller._ops.mmt import mmt
from xr_mueller._ops.noise import estimate_noise
from xr_mueller._ops.optics import polarizer, product, retarder, rotator
from xr_mueller._ops.partial import complete, from_partial
from xr_mueller._ops.phantom import phantom
from xr_mueller._ops.planes import to_planes
from xr_mueller._ops.realizability import (
    filter,
    margin,
    passive_mask,
    physical_mask,
    status,
    stokes_mask,
    summary,
)
from xr_mueller._ops.repair import repair
from xr_mueller._ops.rolling import coarsen, local_std, smooth
from xr_mueller._ops.statistics import statistics
from xr_mueller._ops.symmetric import symmetric
from xr_mueller._ops.tolerance import noise_tolerance
from xr_mueller._options import set_options
from xr_mueller._show_versions import show_versions
from xr_mueller._version import __version__

if _typing.TYPE_CHECKING:
    from xr_mueller._export.api import export
    from xr_mueller._instrument.polarimeter import Polarimeter
    from xr_mueller._io.api import open_mueller
    from xr_mueller._io.frames import open_frames
    from xr_mueller._io.labels import open_labels
    from xr_mueller._pipeline.api import filter_store
else:
    # Imported on first use, which keeps `import xr_mueller` short.
    _LAZY_NAMES = {
        "Polarimeter": "xr_mueller._instrument.polarimeter",
        "open_frames": "xr_mueller._io.frames",
        "open_labels": "xr_mueller._io.labels",
        "export": "xr_mueller._export.api",
        "filter_store": "xr_mueller._pipeline.api",
        "open_mueller": "xr_mueller._io.api",
    }

    def __getattr__(name: str) -> object:
        if name not in _LAZY_NAMES:
            raise AttributeError(f"module 'xr_mueller' has no attribute {name!r}")
        return getattr(_importlib.import_module(_LAZY_NAMES[name]), name)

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
    "local_std",
    "lu_chipman",
    "margin",
    "mmt",
    "noise_tolerance",
    "normalize",
    "open_frames",
    "open_labels",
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
    "show_versions",
    "smooth",
    "statistics",
    "status",
    "stokes_mask",
    "summary",
    "symmetric",
    "to_coherency",
    "to_covariance",
    "to_elements",
    "to_jones",
    "to_matrix",
    "to_planes",
]
