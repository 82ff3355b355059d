"""The labels on the dimensions of a matrix are honoured, or refused."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xr_mueller as xm
from xr_mueller import MuellerError, MuellerWarning

CHANNELS = ["HH", "HV", "VH", "VV"]
PAULI = ["HH+VV", "HH-VV", "HV+VH"]
KNOWN = [
    *(
        (xm.from_jones, labels)
        for labels in (
            ["H", "V"],
            ["p", "s"],
            ["Ex", "Ey"],
            [0, 1],
            [1, 2],
            [0.0, 90.0],
            [b"H-pol", b"V-pol"],
        )
    ),
    *(
        (xm.from_covariance, labels)
        for labels in (CHANNELS, ["Shh", "√2 Shv", "Svv"], ["hh", "vh", "vv"], [11, 12, 21, 22], [1, 2, 3])
    ),
    *(
        (xm.from_coherency, labels)
        for labels in (
            PAULI,
            [*PAULI, "i(HV-VH)"],
            ["(Shh+Svv)/√2", "(Shh−Svv)/√2", "√2 Shv"],
            ["k1", "k2", "k3"],
        )
    ),
    *(
        (function, labels)
        for function in (xm.to_matrix, xm.from_kennaugh, xm.from_partial, xm.product)
        for labels in (
            list("IQUV"),
            ["S_0", "S_1", "S_2", "S_3"],
            ["Stokes I", "Stokes Q", "Stokes U", "Stokes V"],
        )
    ),
    (xm.from_partial, [1, 2, 3]),
]


def matrices(function, size):
    rng = np.random.default_rng(0)
    m = rng.normal(size=(5, size, size)) + 1j * rng.normal(size=(5, size, size))
    if function in (xm.from_covariance, xm.from_coherency):
        m = m @ m.conj().swapaxes(1, 2)
    elif function is not xm.from_jones:
        m = m.real
    return xr.DataArray(m, dims=("n", "rx", "tx"))


@pytest.mark.quick_cases(12)
@pytest.mark.parametrize(("function", "labels"), KNOWN)
def test_labels_give_the_order(function, labels):
    plain = matrices(function, len(labels))
    places = np.arange(len(labels))
    shuffled = plain.assign_coords(rx=labels, tx=labels).isel(rx=places[::-1], tx=np.roll(places, 1))
    for array in (shuffled, shuffled.transpose("tx", "n", "rx").chunk(2)):
        assert_array_equal(function(array), function(plain.values))


@pytest.mark.parametrize(("function", "labels"), [(xm.from_jones, ["H", "V"]), (xm.to_matrix, list("IQUV"))])
def test_labels_in_another_coordinate_count_too(function, labels):
    plain = matrices(function, len(labels))
    turned = plain.assign_coords(state=("rx", labels)).isel(rx=slice(None, None, -1))
    for array in (turned, turned.chunk(1)):
        assert_array_equal(function(array), function(plain.values))
    with pytest.raises(MuellerError, match="give different orders along 'rx'"):
        function(turned.assign_coords(rx=range(len(labels))))


@pytest.mark.parametrize("name", ["row", "state"])
def test_a_pipeline_and_map_blocks_go_by_the_labels(tmp_path, name):
    m = xr.DataArray(
        [np.diag([1, 0.5, 0.4, 0.3]), np.diag([1, 1, 1, -1])], dims=("n", "row", "col"), name="M"
    )
    turned = m.assign_coords({name: ("row", list("IQUV"))}).isel(row=[3, 2, 1, 0])
    turned.to_netcdf(tmp_path / "in.nc")
    xm.filter_store(tmp_path / "in.nc", tmp_path / "out.nc")
    assert xr.load_dataset(tmp_path / "out.nc").mueller_status.values.tolist() == [1, 2]
    assert turned.chunk(n=1).map_blocks(xm.status).values.tolist() == [1, 2]


def test_rows_and_columns_may_be_labelled_differently():
    plain = matrices(xm.from_jones, 2)
    array = plain.assign_coords(rx=["H", "V"], tx=[1, 2]).isel(tx=[1, 0])
    assert_array_equal(xm.from_jones(array), xm.from_jones(plain.values))


@pytest.mark.parametrize(
    ("function", "labels", "cause"),
    [
        (xm.from_jones, ["L", "R"], "'L' and 'R', which do not tell the order.*H, V"),
        (xm.from_jones, ["H", "s"], "do not tell"),
        (xm.from_jones, ["H", "H"], "doubled"),
        (xm.from_jones, [20, 10], "do not tell"),
        (xm.from_covariance, PAULI, "do not tell.*HH, HV"),
        (xm.from_covariance, ["HH", "HV", "VH"], "do not tell"),
        (xm.from_coherency, CHANNELS, "do not tell.*HH\\+VV"),
    ],
)
def test_other_labels_are_refused(function, labels, cause):
    with pytest.raises(MuellerError, match=cause):
        function(matrices(function, len(labels)).assign_coords(rx=labels))


def test_rising_numbers_leave_the_order_as_it_is():
    plain = matrices(xm.to_matrix, 4)
    assert_array_equal(xm.to_matrix(plain.assign_coords(rx=[10, 20, 30, 40])), plain)


def test_sixteen_labels_that_name_no_elements():
    plain = matrices(xm.to_matrix, 4).values
    flat = xr.DataArray(plain.reshape(5, 16), dims=("n", "element"))
    numbered = flat.assign_coords(element=[f"Band {k}" for k in range(1, 17)]).sortby("element")
    assert_array_equal(xm.to_matrix(numbered), plain)
    with pytest.warns(MuellerWarning, match="name no elements, so the elements are taken row by row"):
        assert_array_equal(xm.to_matrix(flat.assign_coords(element=list("abcdefghijklmnop"))), plain)


@pytest.mark.parametrize("function", [xm.to_matrix, xm.from_kennaugh])
def test_a_matrix_of_stokes_components_with_unknown_labels_gets_a_warning(rng, function):
    plain = xr.DataArray(rng.normal(size=(4, 4)), dims=("row", "col"))
    with pytest.warns(
        MuellerWarning, match="'c' and 'd', which do not tell.*taken in the stored order.*I, Q, U, V"
    ):
        assert_array_equal(function(plain.assign_coords(row=list("abcd"))), function(plain))


def test_the_stokes_vectors_of_an_instrument_go_by_their_labels(rng):
    states = xr.DataArray(rng.normal(size=(2, 20, 4)), {"stokes": list("IQUV")}, ("side", "frame", "stokes"))
    turned = xm.Polarimeter(*states.sel(stokes=list("VIUQ")))
    assert_array_equal(turned.generator, states[0])
    assert_array_equal(turned.analyzer, states[1])
    with pytest.raises(MuellerError, match="do not tell"):
        xm.Polarimeter(*states.assign_coords(stokes=list("HVPR")))
