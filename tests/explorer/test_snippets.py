"""The code at the foot of the page runs as it is copied, and gives what the page shows."""

import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests import oracle
from tests.explorer.using import User, run_counting
from tests.systems import split_command
from xr_mueller._cli import main
from xr_mueller._cli.parser import build_parsers
from xr_mueller._cli.view import open_model
from xr_mueller._explorer.app import Dashboard
from xr_mueller._explorer.model import ExplorerModel
from xr_mueller._explorer.snippets import DataOrigin
from xr_mueller._pipeline.options import FilterOptions


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def view():
    """Return the page of ``xr-mueller view`` with these arguments, without its server."""
    opened = []

    def open_page(*words):
        ds, model, origin = open_model(build_parsers()[0].parse_args(["view", *words]))
        opened.append(ds)
        return User(Dashboard(model, origin).layout)

    yield open_page
    for ds in opened:
        ds.close()


def count_filtered(snippet, **variables):
    """Run a snippet that filters, and return the number of matrices that it leaves."""
    exec(snippet, variables)
    clean = variables["clean"] if "clean" in variables else xr.open_zarr("clean.zarr")
    matrices = clean.mueller(var="M" if "M" in clean else None).to_matrix()
    return int(matrices.notnull().all(matrices.dims[-2:]).sum())


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "settings", [{"of m00": 0.02}, {"Test by": "noise", "of m00": 0.01, "Partial": True}, {"Test by": "auto"}]
)
@pytest.mark.parametrize("from_file", [True, False])
def test_the_snippets_count_and_filter_as_the_page_shows(cube, view, settings, from_file):
    scan, name = (
        xr.Dataset({"M": cube.mueller_matrix[0], "other": 2 * cube.mueller_matrix[0]}),
        "it's $HOME.nc",
    )
    scan.to_netcdf(name)
    user = view(name, "--var", "M") if from_file else User(scan.mueller(var="M").explore())
    for label, value in settings.items():
        user.set(label, value)
    n_physical, n_nonphysical, _ = user.counts()
    user.zoom(range(5, 50), range(10, 40))
    counting, filtering, *command = user.snippets()
    assert run_counting(counting, scan=scan) == user.counts()
    assert 0 < user.counts()[1] < n_nonphysical
    assert count_filtered(filtering, scan=scan) == n_physical
    assert len(command) == from_file
    if from_file:
        assert main([*split_command(*command)[1:], "--overwrite"]) == 0
        assert int((xr.open_zarr("clean.zarr").mueller_status == 2).sum()) == n_nonphysical


def test_the_snippets_have_the_users_own_names(cube):
    levels = xr.DataArray([0.03, 0, np.nan], {"wavelength": [550.0, 450, 650]})
    cubes = {"first": cube}
    user = User(cubes["first"].isel(y=slice(40)).mueller.explore(tol=levels))
    user.set("wavelength", 1)
    counting, filtering = user.snippets()
    assert run_counting(counting, cubes=cubes, levels=levels) == user.counts()
    assert (
        filtering == "import xr_mueller\nclean = cubes['first'].isel(y=slice(40)).mueller.filter(tol=levels)"
    )
    assert "clean = (2 * cube).mueller.filter" in User((2 * cube).mueller.explore()).snippets()[1]
    without_source = eval("cube.copy().mueller.explore()")
    assert User(without_source).snippets()[0].startswith("# ds is the object that you explore\n")


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    "words",
    [
        ["scan.zarr", "--sel", "wavelength=500:700", "--isel", "y=10:50", "--coarsen", "y=2,x=2"],
        ["maps.zarr", "--sel", "wavelength=500:700", "--isel", "y=10:50"],
        ["maps.nc"],
        ["clean.zarr", "--isel", "x=5:60"],
        ["clean.zarr", "--smooth", "y=3,x=3"],
    ],
)
def test_the_counts_of_stores_and_selections(cube, view, words):
    cube.to_zarr("scan.zarr")
    if words[0] != "scan.zarr":
        xr_mueller.filter_store(
            "scan.zarr", words[0], mask_only="maps" in words[0], add="purity", repair=True
        )
    user = view(*words)
    user.set("wavelength", 1)
    assert run_counting(user.snippets()[0]) == user.counts()
    assert (user.widget("Test by").value == "as stored") == (
        words[0] != "scan.zarr" and "--smooth" not in words
    )


@pytest.mark.parametrize("noise", ["auto", "0.002"])
def test_a_completed_film_is_judged_as_its_snippets_judge_it(rng, view, noise):
    m = oracle.retarder(np.linspace(40, 80, 200), 20) + rng.normal(0, 0.002, (200, 4, 4))
    m[:, 3] = np.nan
    xr.DataArray(m, dims=("wavelength", "i", "j"), name="M").to_netcdf("film.nc")
    user = view("film.nc", "--noise", noise)
    assert user.counts() == [0, 0, 200]
    user.set("Complete", True)
    counting, filtering, command = user.snippets()
    assert run_counting(counting) == user.counts()
    assert count_filtered(filtering) == user.counts()[0] > 150
    assert "--complete" in command


def test_the_snippets_have_every_option_that_is_not_at_its_default(cube):
    options = FilterOptions(tol=0.01, complete=True, zarr_format=2, group="scan")
    user = User(Dashboard(ExplorerModel(cube, options), DataOrigin(options, ["a.nc"])).layout)
    assert user.snippets()[1:] == [
        "import xr_mueller\n"
        "xr_mueller.filter_store('a.nc', 'clean.zarr', group='scan', zarr_format=2, complete=True, tol=0.01)",
        "xr-mueller filter a.nc clean.zarr --group scan --zarr-format 2 --complete --tol 0.01",
    ]


def test_no_secret_is_shown(cube):
    origin = DataOrigin(
        FilterOptions(),
        ["https://me:hunter2@example.org/a.zarr?key=hunter2"],
        {"secret": "hunter2", "anon": False},
    )
    user = User(Dashboard(ExplorerModel(cube, origin.options), origin).layout)
    assert "hunter2" not in user.html("code") + user.html("heading")
    assert "storage_options={'secret': '***', 'anon': False}" in user.text("code")
    in_the_call = cube.assign_attrs(storage_options="hunter2").mueller.explore()
    assert "hunter2" not in User(in_the_call).html("code")
