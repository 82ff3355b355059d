"""One small cube in every layout."""

import numpy as np
import xarray as xr

from tests import oracle

M = oracle.mixed(5, 23)
M[..., 0, 0] = 1
M[1, 2, 3, 1] = np.nan
PIXELS = ("y", "x")
COORDS = {"y": ("y", np.arange(5.0), {"units": "mm"}), "x": np.arange(23)}
NAMES = [f"M{i}{j}" for i in "1234" for j in "1234"]
SHUFFLE = np.random.default_rng(0).permutation(16)


def square(m=M, dims=("row", "col")):
    return xr.DataArray(m.copy(), dims=(*PIXELS, *dims), coords=COORDS, name="M")


def flat(m=M, labels=None, dim="element"):
    array = xr.DataArray(m.reshape(5, 23, 16).copy(), dims=(*PIXELS, dim), coords=COORDS, name="M")
    return array if labels is None else array.assign_coords({dim: labels})


def separate(m=M, name="m{}{}", base=0):
    return xr.Dataset(
        {name.format(i + base, j + base): (PIXELS, m[..., i, j].copy()) for i, j in np.ndindex(4, 4)}, COORDS
    )


def labelled_square(m, labels):
    return square(m).assign_coords(row=labels, col=labels).isel(row=[2, 0, 3, 1], col=[3, 2, 1, 0])


LAYOUTS = {
    "square": square,
    "in a Dataset": lambda m: square(m).to_dataset().assign(intensity=(PIXELS, m[..., 0, 0])),
    "planar": lambda m: (
        square(m, ("i", "j")).transpose("i", "j", ...).copy(data=np.moveaxis(m, (2, 3), (0, 1)).copy())
    ),
    "scattered": lambda m: square(m, ("a", "b")).transpose("y", "a", "x", "b"),
    "column first": lambda m: square(m, ("stokes_out", "stokes_in")).transpose("stokes_in", ...),
    "labelled 1 to 4": lambda m: labelled_square(m, [1, 2, 3, 4]),
    "labelled IQUV": lambda m: labelled_square(m, list("IQUV")),
    "flat": flat,
    "flat, first": lambda m: flat(m, dim="k").transpose("k", ...),
    "flat, shuffled": lambda m: flat(m, NAMES).isel(element=SHUFFLE),
    "flat, bytes": lambda m: flat(m, np.array(NAMES, "S")).isel(element=SHUFFLE),
    "flat, 11 to 44": lambda m: flat(m, [int(name[1:]) for name in NAMES]).isel(element=SHUFFLE),
    "flat, 1 to 16": lambda m: flat(m, np.arange(1, 17)).isel(element=SHUFFLE),
    "flat, fifteen": lambda m: flat(m, NAMES).isel(element=slice(1, None)),
    "stacked by columns": lambda m: square(m).stack(k=("col", "row")),
    "sixteen": separate,
    "sixteen, shuffled": lambda m: separate(m, "M{}{}", 1)[[NAMES[k] for k in SHUFFLE]],
    "sixteen, MM_11": lambda m: separate(m, "MM_{}{}", 1).rename(MM_23="mm_23"),
    "sixteen, one transposed": lambda m: separate(m).assign(m21=lambda ds: ds.m21.T),
    "fifteen": lambda m: separate(m, "mm{}{}", 1).drop_vars("mm11"),
}

FUNCTIONS = [
    "physical_mask", "status", "summary", "filter", "repair", "margin", "eigenvalues", "coherency", "cloude",
    "purity", "passive_mask", "lu_chipman", "normalize", "to_matrix", "to_elements", "stokes_mask", "complete",
    "differential", "to_jones", "psi_delta", "h_a_alpha", "to_coherency", "to_covariance", "mmt", "symmetric",
]  # fmt: skip
SAME_LAYOUT = ["filter", "repair", "normalize", "complete"]


def variables(result):
    return (
        [result] if isinstance(result, xr.DataArray) else [v for name, v in result.items() if name != "crs"]
    )


def refuse(*args, **kwargs):
    raise AssertionError("computed too early")


def some_region(rng, sizes):
    return {dim: slice(*sorted(rng.choice(n + 1, 2, replace=False).tolist())) for dim, n in sizes.items()}
