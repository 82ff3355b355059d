"""Sets of options for `filter_store`, and the chain of accessor calls that each stands for."""

import numpy as np
import xarray as xr
from hypothesis import strategies as st

import xr_mueller
from tests.properties.strategies import DIM

# Each gives the keywords that set the tolerance for a Dataset.
LEVELS = {
    "default": lambda ds: {},
    "tol": lambda ds: {"tol": 0.01},
    "noise": lambda ds: {"noise": 0.01},
    "tol along x": lambda ds: {"tol": _ramp(ds, "x")},
    "tol along the series": lambda ds: {"tol": _ramp(ds, DIM)},
    "noise along x": lambda ds: {"noise": _ramp(ds, "x") / 2},
}


def _ramp(ds, dim):
    coords = {dim: ds[dim]} if dim in ds.coords else {}
    return xr.DataArray(0.001 + 0.01 * np.arange(ds.sizes[dim]), coords, dim)


@st.composite
def option_sets(draw):
    """The keywords but for the tolerance, and under "level" a key of `LEVELS`."""
    options = {
        "level": draw(st.sampled_from(list(LEVELS))),
        "method": draw(st.sampled_from(["cholesky", "pauli"])),
        "repair": draw(st.sampled_from([None, "nearest", "clip"])),
        "add": draw(st.lists(st.sampled_from(["purity", "lu_chipman"]), max_size=1)),
        "complete": draw(st.booleans()),
        "partial": draw(st.sampled_from([False, False, True])),
        "chunks": draw(st.dictionaries(st.sampled_from([DIM, "x"]), st.integers(1, 3))),
        "zarr_format": draw(st.sampled_from([3, 2])),
    }
    if options["add"] or not options["repair"]:
        options["mask_only"] = draw(st.sampled_from([False, False, True]))
    if "lu_chipman" in options["add"]:
        options["reflection"] = draw(st.booleans())
    return options


def keywords(options, ds):
    """The keywords of `filter_store` for a source with the labels of `ds`."""
    return {name: value for name, value in options.items() if name != "level"} | LEVELS[options["level"]](ds)


def accessor_chain(ds, options):
    """What the target must hold, and the counts, from the methods of the accessor alone."""
    level = LEVELS[options["level"]](ds)
    tol = xr_mueller.noise_tolerance(level["noise"]) if "noise" in level else level.get("tol", 1e-6)
    if options["complete"]:
        ds = ds.mueller.complete(noise=level.get("noise"))
    test = {"method": options["method"], "tol": tol, "partial": options["partial"]}
    status, counts = ds.mueller.status(**test), ds.mueller.summary(**test)
    matrices = [name for name in ds.data_vars if name == "M" or name[1:].isdigit()]
    result = ds.mueller.filter(**test)
    if options["repair"]:
        # A repair needs all sixteen elements, so a partial matrix is only kept or blanked.
        repaired = ds.mueller.repair(options["repair"], tol=tol)
        is_repaired = (status == 2) & repaired.mueller.to_matrix().notnull().all(["row", "col"])
        result = result.assign({name: repaired[name].where(is_repaired, result[name]) for name in matrices})
        status = status.where(~is_repaired, 4)
    if "purity" in options["add"]:
        result = result.assign(result.mueller.purity(tol=tol).data_vars)
    if "lu_chipman" in options["add"]:
        result = result.assign(result.mueller.lu_chipman(reflection=options["reflection"]).data_vars)
    if options.get("mask_only"):
        result = result.drop_vars([*matrices, "element"], errors="ignore")
    return result.assign(mueller_status=status), counts
