"""`add`: single quantities, options, and functions of the user."""

import os
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests.io.stores import cube, sixteen
from tests.pipeline.checks import FRAMES, assert_filtered, frames, load, refused, touched
from xr_mueller import MuellerError, MuellerWarning, filter_store
from xr_mueller._pipeline.options import FilterOptions

pytestmark = pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")


def added(store):
    return load(store).drop_vars(["M", "mueller_status"], errors="ignore")


def filtered():
    return cube().mueller.filter()


def contrast(block):
    m = block.mueller.to_matrix()
    return (m.isel(row=1, col=1, drop=True) * block.x + block.t).rename("contrast")


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_single_quantities(scan, tmp_path, name):
    filter_store(
        scan, tmp_path / name, add=["eigenvalues", "margin", "azimuth", "entropy", "linear_retardance"]
    )
    accessor = filtered().mueller
    expected = xr.merge(
        [
            accessor.purity()[["entropy"]],
            accessor.lu_chipman()[["linear_retardance", "azimuth"]],
            accessor.margin(),
            accessor.eigenvalues(),
        ],
        compat="equals",
    )
    xr.testing.assert_equal(added(tmp_path / name), expected)
    assert added(tmp_path / name).azimuth.units == "degree"


@pytest.mark.parametrize(
    "add",
    [
        "lu_chipman:reverse=true",
        [partial(xr_mueller.lu_chipman, reverse=True)],
        "lu_chipman:reverse=True,factors=false",
    ],
)
def test_options_beside_reflection(scan, out, add):
    filter_store(scan, out, add=add, reflection=True)
    xr.testing.assert_equal(added(out), filtered().mueller.lu_chipman(reverse=True, reflection=True))


def test_an_own_option_comes_before_that_of_the_run(scan, out):
    filter_store(scan, out, add="azimuth:reflection=false,retardance,p1:tol=0.5", reflection=True, tol=0.5)
    loose = cube().mueller.filter(tol=0.5).mueller
    xr.testing.assert_equal(added(out).azimuth, loose.lu_chipman().azimuth)
    xr.testing.assert_equal(added(out).retardance, loose.lu_chipman(reflection=True).retardance)
    xr.testing.assert_equal(added(out).p1, loose.purity(tol=0.5).p1)


def test_factors_get_dimensions_of_their_own_if_the_source_has_other_labels(out):
    source = cube().assign_coords(row=list("IQUV"), col=list("IQUV"))
    filter_store(source, out, add="lu_chipman:factors=true", chunks={"row": 1})
    assert load(out).retarder.dims == ("t", "y", "x", "mueller_row", "mueller_col")
    np.testing.assert_array_equal(load(out).retarder, filtered().mueller.lu_chipman(factors=True).retarder)


def test_equivalent_additions_have_one_form():
    forms = [
        FilterOptions(add=add).to_canonical()
        for add in ("azimuth,lu_chipman", [xr_mueller.lu_chipman], "lu_chipman:reverse=false")
    ]
    assert forms == [{"add": ["lu_chipman"]}] * 3


@pytest.mark.parametrize(
    ("add", "words"),
    [
        ("retardence", "Unknown addition 'retardence'"),
        ("lu_chipman:reversed=true", "no option 'reversed'. Choose 'factors'"),
        ("lu_chipman:reverse", "with its value"),
        ("lu_chipman:reverse=yes", "True or False"),
        ("psi:tol=1", "It has none"),
        ("p1:tol=-1", "from 0 up"),
        ("azimuth,lu_chipman:reverse=true", "'azimuth' would be added twice"),
        ([3], "or a function"),
        (["azimuth", lambda block: block.mueller.lu_chipman()], "both give 'azimuth'"),
        ([lambda block: block.M.sum(["row", "col"]).values], "returned ndarray for a trial block"),
        ([lambda block: block.M.sum(["row", "col"]).rename(None)], "without a name"),
        ([lambda block: block.M.mean("x")], "Return a value for each pixel"),
        ([lambda block: block.M.sortby("x", ascending=False)], "other labels along 'x'"),
        ([lambda block: block.M.astype(str)], "Return numbers or booleans"),
        ([lambda block: block], "no new variable"),
        ([lambda block: block["gain"]], "'<lambda>' in add= has failed for a trial block.*KeyError"),
    ],
)
def test_a_bad_addition_is_refused_before_any_work(tmp_path, scan, out, add, words):
    refused(tmp_path, words, scan, out, add=add)


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
@pytest.mark.parametrize("layout", [cube, lambda: sixteen(cube()), lambda: cube().transpose("col", ..., "y")])
def test_a_function_gets_the_filtered_matrices_and_their_coordinates(tmp_path, layout, name):
    def several(block):
        m = block.mueller.to_matrix()
        results = {"bright": m[..., 0, 0] > 1, "phasor": m[..., 0, 1] + 1j, "top": m.isel(row=0)}
        return xr.Dataset({key: value.reset_coords(drop=True) for key, value in results.items()})

    filter_store(layout(), tmp_path / name, add=[contrast, several], chunks={"t": 2, "x": 4})
    found = load(tmp_path / name, **({"auto_complex": True} if name == "out.nc" else {}))
    for key, expected in several(filtered()).assign(contrast=contrast(filtered())).items():
        np.testing.assert_array_equal(found[key].transpose(*expected.dims), expected, strict=True)


def test_a_function_runs_once_for_each_block_and_cannot_change_the_matrices(scan, out):
    sizes = []

    def vandal(block):
        sizes.append(block.sizes["y"])
        block["M"] *= 2
        return block.assign(m00=block.M[..., 0, 0].assign_attrs(units="W"))

    assert_filtered(out, filter_store(scan, out, add=vandal, chunks=FRAMES))
    assert sizes == [3, 10, 10, 10]  # the first is the trial
    np.testing.assert_array_equal(load(out).m00, 2 * filtered().M[..., 0, 0])
    assert load(out).m00.units == "W"


def test_the_trial_block_is_like_the_others(scan, out):
    def relative(block):
        m00 = block.M[..., 0, 0]
        return (m00 / m00.sel(x=5.0, drop=True) + block.t.item()).rename("x").assign_attrs(scale_factor=2)

    filter_store(scan, out, add=relative, chunks={"t": 1, "x": -1})
    np.testing.assert_array_equal(load(out).mueller_x[2], relative(filtered().isel(t=[2]))[0])


def test_a_function_may_return_units(scan, out):
    pytest.importorskip("pint_xarray")
    filter_store(
        scan, out, add=lambda block: contrast(block).assign_attrs(units="nm").pint.quantify().pint.to("um")
    )
    np.testing.assert_allclose(load(out).contrast, contrast(filtered()) / 1000)
    assert load(out).contrast.units in ("µm", "μm")


def test_a_block_of_four_pixels_does_not_hide_the_matrix(out):
    source = xr.Dataset({"M": (("a", "b", "c"), cube().M.values.reshape(-1, 4, 4)[:12])})
    filter_store(source, out, add=[xr_mueller.to_jones], chunks={"a": 4})
    np.testing.assert_array_equal(load(out).jones_matrix, source.mueller.filter().mueller.to_jones())


def test_a_result_does_not_replace_the_source_but_an_earlier_result(tmp_path, out):
    filter_store(cube().assign(contrast=7), out, add=[contrast, xr_mueller.normalize])
    assert set(load(out)) == {"M", "contrast", "mueller_contrast", "mueller_M", "mueller_status"}
    filter_store(out, tmp_path / "again.zarr", add=contrast, var="M")
    assert set(load(tmp_path / "again.zarr")) == set(load(out))


def test_functions_with_windows_and_without_the_matrices(scan, out):
    filter_store(
        scan, out, add=contrast, coarsen={"x": 2}, smooth={"y": 3}, mask_only=True, chunks={"y": 4, "x": 2}
    )
    expected = cube().mueller.coarsen(x=2).mueller.smooth(y=3).mueller.filter()
    xr.testing.assert_equal(added(out).contrast, contrast(expected))
    assert (
        filter_store(
            scan, out, add=contrast, coarsen={"x": 2}, smooth={"y": 3}, mask_only=True, append="t"
        ).appended
        == 0
    )


@pytest.mark.parametrize("place", ["attrs", "encoding"])
def test_all_additions_lie_on_the_map(out, place):
    source = cube().assign_coords(crs=((), 0, {"grid_mapping_name": "latitude_longitude"}))
    getattr(source.M, place)["grid_mapping"] = "crs"
    filter_store(
        source,
        out,
        add=["margin", lambda block: xr.Dataset({"one": (block.M.dims[:3], np.ones(block.M.shape[:3]))})],
    )
    assert [load(out)[name].grid_mapping for name in ("margin", "one")] == ["crs", "crs"]


def make_fragile(marker, fault, factor=1):
    """A function that goes wrong for the last frame, while a file exists. A second thread does the others."""

    def fragile(block):
        result = factor * contrast(block)
        if block.t[0] == 2 and os.path.exists(marker):
            while len(list(marker.parent.glob("*.unfinished/*/c/*_*"))) < 2:
                time.sleep(0.01)
            if fault == "raises":
                raise ZeroDivisionError("no light")
            return result[:, 1:] if fault == "pixels" else result.astype("float32")
        return result

    Path(marker).touch()
    return fragile


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("raises", "has failed for the block t=2:3, y=0:10, x=0:12: ZeroDivisionError: no light"),
        ("pixels", "for the block t=2:3, y=0:10, x=0:12 with the sizes"),
        ("dtype", r"'contrast \(float32\)' for the block t=2:3"),
    ],
)
def test_a_failure_names_the_function_and_the_block_and_keeps_the_others(tmp_path, scan, out, fault, words):
    function = make_fragile(tmp_path / "broken", fault)
    with touched() as first, pytest.raises(MuellerError, match=f"'fragile' in add= .*{words}"):
        filter_store(scan, out, add=function, chunks=FRAMES, workers=2)
    (tmp_path / "broken").unlink()
    with touched() as second:
        assert_filtered(out, filter_store(scan, out, add=function, chunks=FRAMES))
    assert (frames(first["rename"]), frames(second["rename"])) == ([0, 1], [2])


def test_a_changed_function_starts_again(tmp_path, scan, out):
    with pytest.raises(MuellerError, match="no light"):
        filter_store(scan, out, add=make_fragile(tmp_path / "broken", "raises"), chunks=FRAMES, workers=2)
    function = make_fragile(tmp_path / "broken", "raises", factor=2)
    (tmp_path / "broken").unlink()
    with pytest.warns(MuellerWarning, match="Starting again"):
        filter_store(scan, out, add=function, chunks=FRAMES)
    xr.testing.assert_equal(added(out).contrast, 2 * contrast(filtered()))


def scale(block, factor):
    return factor * contrast(block)


def test_an_append_needs_the_same_function_and_options(tmp_path, scan, out):
    filter_store(cube().isel(t=[0]), out, add=[partial(scale, factor=2), "azimuth:reverse=true"])
    for add, words in [
        ([partial(scale, factor=3), "azimuth:reverse=true"], "a function in add=.*scale has changed"),
        (
            [partial(scale, factor=2), "azimuth"],
            "written with add=azimuth:reverse=true,scale, and this run has add=scale",
        ),
        (["azimuth:reverse=true"], "written with add="),
    ]:
        refused(tmp_path, words, scan, out, add=add, append="t")
    filter_store(scan, out, add=["azimuth:reverse=true", partial(scale, factor=2)], append="t")
    xr.testing.assert_equal(added(out).contrast, 2 * contrast(filtered()))


def test_under_another_python_a_function_cannot_be_compared(scan, out, monkeypatch):
    filter_store(cube().isel(t=[0]), out, add=contrast)
    monkeypatch.setattr("xr_mueller._pipeline.functions._PYTHON_VERSION", "3.99")
    with pytest.warns(MuellerWarning, match="taken to be those of this run"):
        assert filter_store(scan, out, add=contrast, append="t").appended == 2


def test_each_skips_only_for_the_same_function(scan, tmp_path):
    results = [
        filter_store(scan, tmp_path / "out", each=True, add=partial(scale, factor=2)).result for _ in range(2)
    ]
    assert results == ["written", "unchanged"]
    with pytest.warns(MuellerWarning, match="exists"):
        filter_store(scan, tmp_path / "out", each=True, add=partial(scale, factor=3))


def test_a_function_of_unknown_identity_does_not_resume(tmp_path, scan, out):
    lock, fragile = threading.Lock(), make_fragile(tmp_path / "broken", "raises")

    def guarded(block):
        with lock:
            block = block.copy()
        return fragile(block)

    words = "'guarded' changes, since it refers to an object of the type lock"
    with pytest.warns(MuellerWarning, match=words), pytest.raises(MuellerError, match="no light"):
        filter_store(scan, out, add=guarded, chunks=FRAMES, workers=2)
    assert not list(tmp_path.glob("out.zarr*"))
