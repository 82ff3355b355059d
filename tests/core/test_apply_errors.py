"""Bad input names its cause and its cure."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests.core.cubes import NAMES, M, flat, separate, square


def ones(**sizes):
    return xr.DataArray(np.ones(tuple(sizes.values())), dims=tuple(sizes), name="M")


@pytest.mark.parametrize(
    ("obj", "options", "message"),
    [
        (np.eye(3), {}, r"4 × 4.*\(3, 3\).*from_coherency"),
        (ones(x=5, row=3, col=3), {}, "row: 3, col: 3.*from_coherency"),
        (ones(y=4, x=4, a=3, b=3), {}, "3 × 3"),
        (ones(x=5, a=2, b=2), {}, "from_jones"),
        (M + 0j, {}, "complex.*real"),
        (square() + 0j, {}, "'M' holds complex"),
        (separate().assign(m12=lambda ds: ds.m12.astype(str)), {}, "'m12' holds text.*astype"),
        (M.astype(object), {}, "object values.*astype"),
        (M > 0, {}, "bool values"),
        ([[1, 2], [3]], {}, "no array"),
        ("scan.zarr", {}, "open_mueller"),
        (da.ones((5, 4, 4)), {}, "Keep it lazy"),
        (square(), {"method": "Pauli"}, "Unknown method 'Pauli'. Choose 'eigenvalues', .* or 'pauli'"),
        (square(), {"tol": -1e-6}, "tol is -1e-06.*from 0 up"),
        (M, {"tol": np.nan}, "tol is nan"),
        (square(), {"tol": np.inf}, "tol is inf"),
        (square(), {"tol": "0.1"}, "Give a number"),
        (square(), {"tol": None}, "Give a number"),
        (square(), {"tol": np.ones(23)}, "without dimension names"),
        (square(), {"tol": -ones(x=23)}, "tol holds -1.0"),
        (square(), {"tol": ones(x=22)}, "22 values along 'x', and the data 23"),
        (
            square(),
            {"tol": ones(x=23).assign_coords(x=np.arange(23) + 0.5)},
            "each label on 'x'.*interp_like",
        ),
        (square(), {"tol": ones(row=4)}, "tol varies along 'row'"),
        (M, {"tol": np.ones(5)}, r"tol has shape \(5,\).*\(5, 23\)"),
        (separate().drop_vars("m23"), {}, "missing.*'m23'.*all sixteen"),
        (separate().assign(M23=0.0), {}, "doubled: 'm23' and 'M23'"),
        (separate().assign(m44=0.0), {}, "both from 0 and from 1"),
        (flat(labels=[*NAMES[:15], "M43"]), {}, "doubled"),
        (flat(labels=["gain", *NAMES[1:]]), {}, "'gain' name no element"),
        (flat(labels=NAMES).isel(element=slice(12)), {}, "missing.*'M41'"),
        (square().assign_coords(row=[0, 1, 1, 3]), {}, "doubled and one missing"),
        (
            ones(band=4, a=4, b=4),
            {},
            r"'band', 'a' and 'b' all have size 4.*dims=\(\"a\", \"b\"\)\), or --dims a,b",
        ),
        (ones(k=16, a=4, b=4), {}, "Cannot tell which dimensions"),
        (ones(row=4, col=4, i=4, j=4), {}, "Cannot tell which dimensions"),
        (xr.Dataset(), {}, "no data variables"),
        (xr.Dataset({"a": ("x", [1]), "b": ("x", [2])}), {}, r"Found no Mueller matrix.*a\(x: 1\)"),
        (square().to_dataset(), {"var": "N"}, "no variable 'N'. Choose 'M'"),
        (square(), {"dims": ("row", "c")}, "no dimension 'c'"),
        (square(), {"dims": ("y", "col")}, "span 5 × 4"),
        (square(), {"dims": "row"}, "size 4, not 16"),
        (square(), {"dims": ("row", "row")}, "two different dimensions"),
        (M, {"dims": ("row", "col")}, "moveaxis"),
        (square(), {"out": np.empty((5, 23), bool)}, "for numpy input"),
        (M, {"out": np.empty((5, 23))}, r"shape \(5, 23\) and dtype bool"),
        (M, {"out": np.broadcast_to(True, (5, 23))}, "writeable"),
    ],
)
def test_physical_mask(obj, options, message):
    with pytest.raises(xm.MuellerError, match=message):
        xm.physical_mask(obj, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xm.repair(M, "cloude"), "Unknown repair 'cloude'. Choose 'nearest', 'clip' or 'dominant'"),
        (lambda: xm.summary(square(), by="row"), "Cannot count by 'row'.*'y' and 'x'"),
        (lambda: xm.filter(square(), tol=ones(level=2)), "tol varies along 'level'"),
        (lambda: xm.filter(M, tol=np.ones((2, 1, 1))), "tol has shape"),
        (lambda: xm.physical_mask(square(), tol=-ones(x=23).chunk()).compute(), "tol holds -1.0"),
        (lambda: xm.purity(M, out={"p4": M}), "keys among 'p1'"),
        (lambda: xm.noise_tolerance(-0.1), "noise level is -0.1"),
        (lambda: xm.noise_tolerance(0.1, 99.9), "between 0 and 1"),
        (lambda: xm.set_options(threads=0), "from 1 up"),
        (lambda: xm.phantom({"x": 2.5}), "whole numbers"),
        (lambda: xm.phantom({"x": 10**12}), "none longer"),
        (lambda: xm.phantom(dtype="int16"), "float32"),
        (lambda: xm.phantom(chunks={"z": 1}), "chunks names 'z'"),
        (lambda: xm.from_jones(np.eye(3)), "2 × 2"),
        (lambda: xm.from_jones(ones(a=2, b=2, c=2)), r"from_jones\(array, dims="),
        (lambda: xm.from_jones(ones(a=2, b=2).to_dataset()), "Select it"),
        (lambda: xm.from_coherency(np.triu(np.ones((3, 3)))), "Hermitian"),
        (lambda: xm.from_coherency(square().mueller.coherency()), r"from_covariance\(2 \* H\)"),
    ],
)
def test_other_functions(call, message):
    with pytest.raises(xm.MuellerError, match=message):
        call()


def test_it_is_a_value_error():
    with pytest.raises(ValueError, match="4 × 4"):
        xm.status(np.eye(3))
