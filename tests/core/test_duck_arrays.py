"""Arrays that are neither numpy's nor plain dask's."""

import dask
import dask.array as da
import numpy as np
import pint_xarray
import pytest
import sparse
import xarray as xr

import xr_mueller
from tests.core.cubes import FUNCTIONS, M, refuse, separate, square, variables
from xr_mueller import MuellerError

pytestmark = pytest.mark.filterwarnings("error::pint.UnitStrippedWarning")
UNITS = pint_xarray.unit_registry
KEEPS = [
    "filter", "repair", "eigenvalues", "coherency", "to_matrix", "to_elements", "complete", "to_coherency",
    "to_covariance", "to_jones",
]  # fmt: skip


def plain(result):
    return [v.pint.magnitude if v.pint.units is not None else v.data for v in variables(result)]


def in_watts(obj):
    return obj.pint.quantify("W" if isinstance(obj, xr.DataArray) else dict.fromkeys(obj, "W"))


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize("make", [square, separate])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_dask_inside_pint_stays_lazy_with_its_chunks_and_units(name, make):
    function, bare = getattr(xr_mueller, name), make(M.astype("float32")).chunk(y=2)
    with dask.config.set(scheduler=refuse):
        result, expected = function(in_watts(bare)), function(bare)
    for found, array, wanted in zip(variables(result), plain(result), variables(expected), strict=True):
        assert found.pint.units == (UNITS.W ** (0.5 if name == "to_jones" else 1) if name in KEEPS else None)
        assert array.chunks == wanted.chunks
        np.testing.assert_array_equal(array, wanted)


@pytest.mark.parametrize("name", ["repair", "eigenvalues", "to_matrix"])
def test_a_bare_quantity_keeps_its_units(name):
    function = getattr(xr_mueller, name)
    result = function(UNITS.Quantity(M, "W"))
    assert result.units == UNITS.W
    np.testing.assert_array_equal(result.magnitude, function(M))


def test_out_is_filled_for_a_quantity():
    out = np.empty_like(M)
    assert xr_mueller.repair(UNITS.Quantity(M, "W"), out=out).magnitude is out
    np.testing.assert_array_equal(out, xr_mueller.repair(M))


def test_a_mueller_matrix_has_the_square_of_the_units_of_a_jones_matrix():
    jones = xr.DataArray(2 * np.eye(2), dims=("a", "b")).pint.quantify("V")
    assert xr_mueller.from_jones(jones).data[0, 0] == UNITS.Quantity(4, "V**2")


@pytest.mark.parametrize(
    "call",
    [
        lambda ds, _: ds.mueller.physical_mask(),
        lambda ds, _: ds.mueller.plot.status(),
        lambda ds, folder: xr_mueller.filter_store(ds, folder / "out.zarr"),
    ],
)
def test_elements_in_unlike_units_are_refused(call, tmp_path):
    ds = in_watts(separate()).pint.to(m12="mW")
    with pytest.raises(MuellerError, match=r"milliwatt.*pint\.to"):
        call(ds, tmp_path)


def test_percent_is_not_compared_with_one():
    with pytest.raises(MuellerError, match="percent"):
        square(50 * M).pint.quantify("percent").mueller.passive_mask()
    fifteen = separate(100 * M).drop_vars("m00")
    with pytest.raises(MuellerError, match="percent"):
        fifteen.pint.quantify(dict.fromkeys(fifteen, "percent")).mueller.physical_mask()


def test_a_tolerance_in_percent_is_a_ratio():
    expected = square().mueller.physical_mask(tol=0.05)
    assert (expected != square().mueller.physical_mask(tol=5)).any()
    for tol in (UNITS.Quantity(5, "percent"), xr.DataArray(np.full(5, 5), dims="y").pint.quantify("percent")):
        xr.testing.assert_equal(square().mueller.physical_mask(tol=tol), expected)
    with pytest.raises(MuellerError, match="relative to m00"):
        square().mueller.physical_mask(tol=UNITS.Quantity(1, "W"))


def test_labels_in_other_units_find_their_tolerance():
    tol = xr.DataArray([0, 1, 0, 1, 0], {"y": ("y", np.arange(5.0), {"units": "mm"})})
    other = tol.assign_coords(y=("y", 1000 * np.arange(5.0), {"units": "um"})).pint.quantify()
    mask = in_watts(square()).mueller.physical_mask(tol=other)
    np.testing.assert_array_equal(mask, square().mueller.physical_mask(tol=tol))


def test_a_store_gets_the_units_as_text(tmp_path):
    xr_mueller.filter_store(in_watts(square().chunk(y=2)), tmp_path / "out.zarr")
    stored = xr_mueller.open_mueller(tmp_path / "out.zarr")
    assert (stored.M.attrs["units"], stored.y.attrs["units"]) == ("W", "mm")
    np.testing.assert_array_equal(stored.M, xr_mueller.filter(M))


def test_a_figure_of_a_quantity():
    drawn = [obj.mueller.plot.elements().axes[1].images[0] for obj in (in_watts(square()), square())]
    np.testing.assert_array_equal(*(image.get_array() for image in drawn))


class Foreign:
    """An array of another library, by the protocols that xarray asks for. It tells if it is copied."""

    def __init__(self, values):
        self.values, self.shape, self.ndim, self.dtype = values, values.shape, values.ndim, values.dtype

    def __getitem__(self, key):
        return type(self)(self.values[key])

    def __array_namespace__(self):
        raise NotImplementedError

    def __array__(self, *args, **kwargs):
        raise AssertionError("It was copied.")


class OnGpu(Foreign):
    def __dlpack_device__(self):
        return 2, 0


class Chunked(Foreign):
    """As cubed's."""

    chunks = property(lambda self: tuple((size,) for size in self.shape))
    numblocks = property(lambda self: (1,) * self.ndim)


def of_unknown_size():
    lazy = da.from_array(M, (2, -1, 4, 4))
    return lazy[lazy[:, 0, 0, 0] > 0]


REFUSED = {
    "sparse array.*dense": lambda: sparse.COO.from_numpy(M),
    r"sparse array.*map_blocks": lambda: da.from_array(sparse.COO.from_numpy(M), 2, asarray=False),
    "GPU.*main memory": lambda: OnGpu(M),
    "compute_chunk_sizes": of_unknown_size,
}


@pytest.mark.slow
@pytest.mark.parametrize("cure", REFUSED)
def test_what_we_cannot_run_is_refused_everywhere(cure, tmp_path):
    array = REFUSED[cure]()
    labelled = xr.DataArray(array, dims=("y", "x", "row", "col"))
    with dask.config.set(scheduler=refuse):
        for obj in (labelled,) if isinstance(array, da.Array) else (labelled, array):
            for name in (*FUNCTIONS, "from_coherency", "from_kennaugh"):
                with pytest.raises(MuellerError, match=cure):
                    getattr(xr_mueller, name)(obj)
        with pytest.raises(MuellerError, match=cure):
            xr_mueller.filter_store(labelled, tmp_path / "out.zarr")
        with pytest.raises(MuellerError, match=cure):
            labelled.mueller.plot.status()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_cures_for_a_sparse_array_work():
    lazy = xr.DataArray(REFUSED["sparse array.*map_blocks"](), dims=("y", "x", "row", "col"))
    for array in (lazy, lazy.compute()):
        with pytest.raises(MuellerError) as caught:
            array.mueller.physical_mask()
        dense = eval(str(caught.value).partition("dense: ")[2].rstrip("."), {"da": array})
        np.testing.assert_array_equal(dense.mueller.physical_mask(), xr_mueller.physical_mask(M))


def test_a_sparse_tolerance_is_refused():
    tol = xr.DataArray(sparse.COO.from_numpy(np.eye(5, 23)), dims=("y", "x"))
    with pytest.raises(MuellerError, match="tol are in a sparse array"):
        square().mueller.physical_mask(tol=tol)


def test_a_store_is_written_from_dask_alone(tmp_path):
    with pytest.raises(MuellerError, match=r"written with dask.*path"):
        xr_mueller.filter_store(
            xr.DataArray(Chunked(M), dims=("y", "x", "row", "col")), tmp_path / "out.zarr"
        )
