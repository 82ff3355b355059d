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


def _brightness(block):
    return (block.mueller.to_matrix().sum(["row", "col"], skipna=False) * block.x).rename("weighted")


# Each is an entry of `add`, and gives its variables from the filtered matrices, the tolerance and the options.
ADDITIONS = {
    "purity": lambda ds, tol, options: ds.mueller.purity(tol=tol),
    "lu_chipman": lambda ds, tol, options: ds.mueller.lu_chipman(reflection=options["reflection"]),
    "linear_dichroism:reflection=true": lambda ds, tol, options: ds.mueller.differential(reflection=True)[
        ["linear_dichroism"]
    ],
    "retardance:negative=smallest": lambda ds, tol, options: ds.mueller.lu_chipman(negative="smallest")[
        ["retardance"]
    ],
    "mmt": lambda ds, tol, options: ds.mueller.mmt(),
    "symmetric": lambda ds, tol, options: ds.mueller.symmetric(),
    "h_a_alpha": lambda ds, tol, options: ds.mueller.h_a_alpha(tol),
    "margin": lambda ds, tol, options: ds.mueller.margin(partial=options["partial"]).to_dataset(),
    "eigenvalues": lambda ds, tol, options: ds.mueller.eigenvalues().to_dataset(),
    _brightness: lambda ds, tol, options: _brightness(ds).to_dataset(),
}

# Each gives the value of its option for the sizes that the steps before it leave. They are in the order of a run.
STEPS = {
    "sel": lambda sizes: {"x": slice(0.2 if sizes["x"] > 1 else None, 1.2)},
    "isel": lambda sizes: {"y": [-1, 0, 1][: sizes["y"]]},
    "coarsen": lambda sizes: {"y": min(2, sizes["y"]), "x": min(2, sizes["x"])},
    "smooth": lambda sizes: {dim: 3 if sizes[dim] >= 3 else 1 for dim in ("y", "x")},
}


def apply_steps(ds, options, complete=lambda ds: ds):
    """The matrices that are tested, and the keywords of the steps that lead to them."""
    steps = {}
    for name, choose in STEPS.items():
        if name == "coarsen":
            ds = complete(ds)
        if name in options["steps"]:
            steps[name] = choose(ds.sizes)
            ds = getattr(ds if "sel" in name else ds.mueller, name)(steps[name])
    return ds, steps


def _get_level(options, ds):
    """A tolerance fits the tested pixels. A noise that the completion uses too must fit those of the source."""
    name = options["level"]
    if name == "noise along x" and options["complete"] and "coarsen" in options["steps"]:
        name = "noise"
    return LEVELS[name](apply_steps(ds, options)[0])


def _ramp(ds, dim):
    coords = {dim: ds[dim]} if dim in ds.coords else {}
    return xr.DataArray(0.001 + 0.01 * np.arange(ds.sizes[dim]), coords, dim)


def _get_clashing_name(addition):
    """A quantity cannot be added twice."""
    return "lu_chipman" if addition == "retardance:negative=smallest" else addition


@st.composite
def option_sets(draw):
    """The keywords but for the tolerance, and under "level" a key of `LEVELS`."""
    options = {
        "level": draw(st.sampled_from(list(LEVELS))),
        "method": draw(st.sampled_from(["cholesky", "pauli"])),
        "repair": draw(st.sampled_from([None, "nearest", "clip"])),
        "add": draw(st.lists(st.sampled_from(list(ADDITIONS)), max_size=2, unique_by=_get_clashing_name)),
        "complete": draw(st.booleans()),
        "partial": draw(st.sampled_from([False, False, True])),
        "chunks": draw(st.dictionaries(st.sampled_from([DIM, "x"]), st.integers(1, 3))),
        "zarr_format": draw(st.sampled_from([3, 2])),
    }
    options["steps"] = draw(st.lists(st.sampled_from(list(STEPS)), max_size=3, unique=True))
    if options["zarr_format"] == 3:
        options["chunks_per_shard"] = draw(st.dictionaries(st.sampled_from([DIM, "x"]), st.integers(1, 3)))
    if options["add"] or not options["repair"]:
        options["mask_only"] = draw(st.sampled_from([False, False, True]))
    if "lu_chipman" in options["add"]:
        options["reflection"] = draw(st.booleans())
    return options


def keywords(options, ds):
    """The keywords of `filter_store` for a source with the labels of `ds`."""
    given = {
        name: value for name, value in options.items() if name not in ("level", "steps", "chunks_per_shard")
    }
    shards = {
        dim: count * options["chunks"].get(dim, 1)
        for dim, count in options.get("chunks_per_shard", {}).items()
    }
    return given | _get_level(options, ds) | apply_steps(ds, options)[1] | {"shards": shards}


def accessor_chain(ds, options):
    """What the target must hold, and the counts, from the methods of the accessor alone."""
    level = _get_level(options, ds)
    tol = xr_mueller.noise_tolerance(level["noise"]) if "noise" in level else level.get("tol", 1e-6)
    ds, _ = apply_steps(
        ds, options, lambda ds: ds.mueller.complete(noise=level.get("noise")) if options["complete"] else ds
    )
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
    filtered = result
    for addition in options["add"]:
        result = result.assign(ADDITIONS[addition](filtered, tol, options).data_vars)
    if options.get("mask_only"):
        result = result.drop_vars([*matrices, "element"], errors="ignore")
    return result.assign(mueller_status=status), counts
