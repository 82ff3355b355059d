"""Every variable that a function returns, declared once."""

from typing import Any

import numpy as np

from xr_mueller._kernels.verdict import NO_DATA, NONPHYSICAL, PHYSICAL

REPAIRED = 4
AS_INPUT = None

# name: (long_name, units)
_DECLARED: dict[str, tuple[str, str | None]] = {
    "physical": ("physically realizable", "1"),
    "passive": ("physically realizable and passive", "1"),
    "mueller_status": ("realizability of the Mueller matrix", "1"),
    "mueller_matrix": ("Mueller matrix", AS_INPUT),
    "margin": ("smallest eigenvalue of the coherency matrix over m00", "1"),
    "eigenvalues": ("eigenvalues of the coherency matrix", AS_INPUT),
    "coherency": ("coherency matrix", AS_INPUT),
    "weight": ("weight of the pure component", "1"),
    "component": ("rank of the eigenvalue, largest first", "1"),
    "p1": ("first index of polarimetric purity", "1"),
    "p2": ("second index of polarimetric purity", "1"),
    "p3": ("third index of polarimetric purity", "1"),
    "depolarization_index": ("depolarization index", "1"),
    "entropy": ("polarization entropy", "1"),
    "diattenuation": ("diattenuation", "1"),
    "linear_diattenuation": ("linear diattenuation", "1"),
    "circular_diattenuation": ("circular diattenuation", "1"),
    "diattenuation_azimuth": ("azimuth of greatest transmission", "degree"),
    "polarizance": ("polarizance", "1"),
    "depolarization": ("depolarization", "1"),
    "retardance": ("total retardance", "degree"),
    "linear_retardance": ("linear retardance", "degree"),
    "azimuth": ("fast-axis azimuth", "degree"),
    "optical_rotation": ("optical rotation", "degree"),
    "depolarizer": ("depolarizer of the Lu-Chipman decomposition", "1"),
    "retarder": ("retarder of the Lu-Chipman decomposition", "1"),
    "diattenuator": ("diattenuator of the Lu-Chipman decomposition", AS_INPUT),
    "row": ("outgoing Stokes component", "1"),
    "col": ("incoming Stokes component", "1"),
    "tol": ("tolerance on the smallest eigenvalue over m00", "1"),
}
COUNTS = {
    "total": "number of matrices",
    "physical": "number of physical matrices",
    "nonphysical": "number of nonphysical matrices",
    "no_data": "number of matrices without data",
    "nonphysical_fraction": "nonphysical share of the matrices with data",
}


def attrs_of(name: str, input_units: Any = "1") -> dict[str, Any]:
    long_name, units = _DECLARED[name]
    flags = flag_attrs(repaired=False) if name == "mueller_status" else {}
    return {"long_name": long_name, "units": units or input_units, **flags}


def flag_attrs(repaired: bool) -> dict[str, Any]:
    """The attributes of `mueller_status` by the CF conventions. 0 is kept for "not evaluated"."""
    flags = {"physical": PHYSICAL, "nonphysical": NONPHYSICAL, "no_data": NO_DATA}
    if repaired:
        flags["repaired"] = REPAIRED
    long_name, units = _DECLARED["mueller_status"]
    values = np.array(list(flags.values()), np.uint8)
    return {"long_name": long_name, "units": units, "flag_values": values, "flag_meanings": " ".join(flags)}
