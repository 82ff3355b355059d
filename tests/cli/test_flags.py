"""--partial, --complete, --noise auto, --reflection and --by with regions."""

import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests import oracle
from tests.ops.test_noise import scene


@pytest.fixture
def film(run):
    """No last row. The first spectrum is of a pure sample, the second depolarizes, and the third is impossible."""
    pure = oracle.MIRROR @ oracle.retarder(np.linspace(10, 80, 30), 0) @ oracle.diattenuator([0.3, 0, 0])
    m = np.stack([pure, pure * [1, 0.5, 0.5, 0.5], pure * [1, 1.5, 1.5, 1.5]])
    whole = xr.DataArray(m, dims=("spot", "wavelength", "row", "col"), name="M")
    whole.mueller.to_elements().drop_vars(["m30", "m31", "m32", "m33"]).to_netcdf("film.nc")
    return whole


def counts(result):
    return [result.json[key] for key in ("physical", "nonphysical", "no_data")]


@pytest.mark.slow
def test_check_suggests_partial_and_that_works(run, film):
    plain = run("check", "film.nc", "--json")
    assert counts(plain) == [0, 0, 90]
    assert "partial" not in plain.json
    followed = run("check", "film.nc", "--json", "--plot", "page.png", *plain.json["advice"][0]["options"])
    assert (counts(followed), followed.json["partial"], followed.json["advice"]) == ([60, 30, 0], True, [])
    assert counts(run("check", "film.nc", "--json", "--complete")) == [30, 0, 60]
    assert "tol 1e-06, complete, partial\n" in run("check", "film.nc", "--complete", "--partial").out


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("more", [[], ["--mask-only"], ["--repair"], ["--repair", "dominant"]])
def test_a_store_records_partial(run, film, more):
    assert counts(run("filter", "film.nc", "out.zarr", "--partial", "--json", *more)) == [60, 30, 0]
    stored = xr.load_dataset("out.zarr", engine="zarr")
    assert stored.mueller_status.values[:, 0].tolist() == [1, 1, 2]
    assert stored.mueller_status.attrs["partial"] == 1
    assert " partial=1 " in stored.history
    if more != ["--mask-only"]:
        np.testing.assert_array_equal(
            stored.mueller.to_matrix(), film.where((film.row < 3) & (film.spot < 2))
        )


def test_without_the_flags_a_store_says_nothing_of_them(run, film):
    assert "check" in run("filter", "film.nc", "out.nc").err
    assert not {"partial", "complete", "reflection"} & xr.load_dataset("out.nc").mueller_status.attrs.keys()


def test_complete_and_every_addition_in_reflection(run, film):
    flags = "--complete", "--reflection", "--add", "psi_delta,differential,h_a_alpha,lu_chipman"
    assert counts(run("filter", "film.nc", "out.nc", "--json", *flags)) == [30, 0, 60]
    stored, pure = xr.load_dataset("out.nc"), film[0].mueller
    assert (stored.mueller_status.complete, stored.mueller_status.reflection) == (0.05, 1)
    assert "missing_elements" not in stored.attrs
    expected = xr.merge(
        [
            pure.psi_delta(),
            pure.h_a_alpha(),
            pure.differential(reflection=True),
            pure.lu_chipman(reflection=True),
        ]
    )
    names = [name for name in expected if "azimuth" not in name]
    xr.testing.assert_allclose(stored[names].isel(spot=0), expected[names], atol=1e-9)
    np.testing.assert_allclose(stored.linear_birefringence[0], np.linspace(10, 80, 30))


def test_reflection_without_an_addition_that_has_it(run, film):
    result = run("filter", "film.nc", "out.nc", "--reflection", "--add", "purity")
    assert result.status == 1
    assert "'differential' and 'lu_chipman' alone" in result.err


@pytest.mark.parametrize("command", [["check", "a.nc"], ["filter", "a.nc", "b.zarr", "--overwrite"]])
def test_noise_auto_estimates(run, command):
    scene(0.004).to_netcdf("a.nc")
    result = run(*command, "--noise", "auto", "--json").json
    assert result["noise"] == pytest.approx(0.004, rel=0.1)
    assert result["tol"] == xm.noise_tolerance(result["noise"])
    assert result["nonphysical_fraction"] < 0.005
    assert "for an estimated noise of 0.004" in run(*command, "--noise", "auto").out
    assert run(*command, "--noise", "auto", "--tol", "1").status == 2


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("command", [["check", "a.nc", "--plot", "page.png"], ["filter", "a.nc", "b.zarr"]])
def test_noise_auto_takes_the_sources_own(run, command):
    ds = scene(0.004).to_dataset()
    ds["noise"] = xr.DataArray(np.tile([0.004, 0, np.nan, 1e-4], (60, 50)), dims=("y", "x"))
    ds.to_netcdf("a.nc")
    result, expected = (
        run(*command, "--noise", "auto", "--json"),
        ds.mueller.summary(tol=np.maximum(xm.noise_tolerance(ds.noise), 1e-6)),
    )
    assert counts(result) == [expected.physical, expected.nonphysical, 3000]
    assert result.json["tol"] is None
    ds.noise.attrs["units"] = "counts"
    ds.to_netcdf("a.nc")
    assert "not relative to m00" in run("check", "a.nc", "--noise", "auto").err


def test_noise_auto_from_python(tmp_path):
    counted = xm.filter_store(scene(0.004).chunk(y=7), tmp_path / "a.zarr", noise="auto")
    assert counted.noise == scene(0.004).mueller.estimate_noise()
    assert xm.filter_store(scene(0).astype("float32"), tmp_path / "b.zarr", noise="auto").nonphysical == 0
    with pytest.raises(xm.MuellerError, match="no three neighbours"):
        xm.filter_store(scene(0) * np.nan, tmp_path / "c.zarr", noise="auto")
    with pytest.raises(xm.MuellerError, match="not both"):
        xm.filter_store(scene(0), tmp_path / "c.zarr", noise="auto", tol=0.1)


@pytest.mark.slow
def test_check_by_a_variable_of_labels(run, cube):
    cube.assign(organ=xr.where(cube.x < cube.x[30], "skin", "fat")).to_netcdf("a.nc")
    groups = run("check", "a.nc", "--by", "organ", "--json", "--plot", "page.png").json["by"]
    assert [(group["labels"], group["total"]) for group in groups] == [
        ({"organ": "fat"}, 7200),
        ({"organ": "skin"}, 5400),
    ]
