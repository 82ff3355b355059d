import pickle

import dask
import numpy as np
import pint
import pytest
import xarray as xr

import xr_mueller
from tests import oracle
from tests.core.cubes import refuse
from tests.instrument.bench import (
    ANGLES,
    FOUR,
    SIX,
    counts,
    design,
    gridded,
    pairs,
    random_states,
    recorded,
    rotating,
    solved,
)
from tests.memory import peak_memory
from xr_mueller import MuellerError, Polarimeter

LINEAR = SIX[[0, 1, 3, 4]]
RANDOM = np.random.default_rng(1)
SHUFFLED = RANDOM.permutation(36)
STATES = {
    "4 x 4": pairs(FOUR, FOUR),
    "6 x 6": pairs(SIX, SIX),
    "6 x 6, shuffled": tuple(side[SHUFFLED] for side in pairs(SIX, SIX)),
    "4 x 5": pairs(FOUR, SIX[:5]),
    "9 x 11": pairs(random_states(RANDOM, 9), random_states(RANDOM, 11)),
    "6 x 6 but one": tuple(side[1:] for side in pairs(SIX, SIX)),
    "4 x 4 twice": tuple(np.tile(side, (2, 1)) for side in pairs(FOUR, FOUR)),
    "rotating": rotating(ANGLES, 5 * ANGLES),
    "rotating, 62": rotating(np.arange(62) * 360 / 62, np.arange(62) * 1800 / 62, 127, 130, 1, 2, 3),
    "rotating, a full turn": rotating(np.arange(60) * 6.0, np.arange(60) * 30.0, 100, 80, 1, 2, 90),
    "rotating, all but even": rotating(ANGLES, 5 * ANGLES * (1 + 1e-9)),
    "19 at random": (random_states(RANDOM, 19), random_states(RANDOM, 19)),
    "301 at random": (random_states(RANDOM, 301), random_states(RANDOM, 301)),
    "no last row": pairs(SIX, LINEAR),
    "no last column": rotating(ANGLES, 5 * ANGLES, 180),
    "neither": pairs(LINEAR[:3], LINEAR[:3]),
}
GRID = gridded()
FLAT = pairs(SIX, SIX / 2)


def labelled(frames, **coords):
    return xr.DataArray(frames, coords, ("g", "a", *("t", "y", "x")[5 - frames.ndim :]))


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name in expected:
        np.testing.assert_array_equal(found[name], expected[name])


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("name", STATES)
def test_matrices_and_noise_are_those_of_least_squares(name, rng):
    instrument, states = Polarimeter(*STATES[name]), STATES[name]
    frames = rng.normal(recorded(*states, oracle.of_rank(rng, 4, 75)), 0.001)
    ds = instrument.reduce(xr.DataArray(frames, dims=("frame", "x")))
    m, noise = solved(*states, frames)
    seen = abs(design(*states)).max(0).reshape(4, 4) > 1e-9
    np.testing.assert_allclose(ds.mueller_matrix, np.where(seen, m, np.nan), atol=1e-12)
    assert ds.attrs.get("missing_elements", "").split() == [f"m{i}{j}" for i, j in np.argwhere(~seen)]
    assert ds.mueller.physical_mask(tol=0.05, partial=True).all()
    assert ("noise" in ds) == (len(frames) > seen.sum())
    if "noise" in ds:
        np.testing.assert_allclose(ds.noise, noise * ds.noise.allowance, rtol=1e-9)
        assert ds.noise.spare_frames == len(frames) - seen.sum()
    assert float(instrument.condition_number) == pytest.approx(
        np.linalg.cond(design(*states)[:, seen.ravel()])
    )
    np.testing.assert_allclose(instrument.simulate(ds), recorded(*states, m), atol=1e-12)


@pytest.mark.parametrize(
    ("given", "result"),
    [
        ("u1", "f4"),
        ("u2", "f4"),
        (">u2", "f4"),
        ("i2", "f4"),
        ("f2", "f4"),
        ("f4", "f4"),
        ("i4", "f8"),
        ("f8", "f8"),
    ],
)
def test_frames_are_read_in_their_own_type(given, result, rng):
    scale, shift = {"u1": (1 / 7, 0), "u2": (40, 0), "i2": (20, -20000)}.get(given[-2:], (1, 0))
    frames = (counts(rng, 5, 67) * float(scale) + shift).astype(given)
    found, (m, _) = GRID.reduce(frames), solved(*FLAT, frames.reshape(36, 5, 67))
    assert {array.dtype for array in found.values()} == {np.dtype(result)}
    np.testing.assert_allclose(found["mueller_matrix"], m, atol=1e-6 * abs(m).max())
    assert GRID.reduce(labelled(frames).chunk()).mueller_matrix.dtype == result


def test_no_copy_is_made_and_out_is_filled(rng):
    frames = np.tile(counts(rng, 10, 700), (1, 1, 10, 1))
    expected = GRID.reduce(frames)
    out = {name: np.zeros_like(array) for name, array in expected.items()}
    assert peak_memory(lambda: GRID.reduce(frames, out=out)) < frames.nbytes / 20
    assert_same(out, expected)
    packed = {"mueller_matrix": np.zeros((100, 700, 4, 4), "float32")}
    assert GRID.reduce(frames, out=packed)["mueller_matrix"] is packed["mueller_matrix"]
    np.testing.assert_array_equal(packed["mueller_matrix"], expected["mueller_matrix"])
    result = sum(array.nbytes for array in expected.values())
    assert peak_memory(lambda: GRID.reduce(labelled(frames).transpose("a", "g", ...))) < 1.1 * result
    for wrong in ({"noise": np.zeros((100, 700))}, {"other": out["noise"]}, out["mueller_matrix"]):
        with pytest.raises(MuellerError, match="earlier call"):
            GRID.reduce(frames, out=wrong)
    with pytest.raises(MuellerError, match="out= is for numpy"):
        GRID.reduce(labelled(frames), out=out)


@pytest.mark.parametrize("flat", [False, True])
def test_a_result_depends_on_neither_layout_nor_chunks_nor_threads(rng, flat):
    frames = labelled(counts(rng, 2, 131, 137))
    instrument = GRID
    if flat:
        instrument = Polarimeter.rotating_retarders(
            *(frames[:, :, 0, 0, 0] * 0.0 + k * ANGLES.reshape(6, 6) for k in (1, 5))
        )
    with xr_mueller.set_options(threads=1):
        expected = instrument.reduce(frames)
    for order in (("y", "x", "t", "a", "g"), ("t", "g", "y", "a", "x")):
        moved = frames.transpose(*order)
        found = instrument.reduce(moved.copy(data=np.ascontiguousarray(moved)))
        xr.testing.assert_identical(found.transpose("t", "y", "x", ...), expected)
    for part in ({"x": slice(None, None, -3)}, {"x": 5, "y": 7, "t": 1}, {"y": slice(0)}):
        xr.testing.assert_identical(instrument.reduce(frames.isel(part)), expected.isel(part))
    with dask.config.set(scheduler=refuse):
        lazy = instrument.reduce(frames.chunk(g=1, a=4, y=50, x=70))
    xr.testing.assert_identical(lazy.compute(), expected)
    with xr_mueller.set_options(threads=2):
        xr.testing.assert_identical(pickle.loads(pickle.dumps(instrument)).reduce(frames), expected)


def test_a_block_stays_small_when_all_frames_come_together():
    frames = labelled(dask.array.zeros((6, 6, 3000, 4000), "uint16", chunks=(1, 1, -1, -1)))
    matrices = GRID.reduce(frames).mueller_matrix.data
    assert np.prod(matrices.chunksize) * 4 < 2**25


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 4095])
def test_a_bad_value_spoils_its_pixel_alone(bad, rng):
    frames = counts(rng, 3, 40).astype("float32")
    expected = GRID.reduce(frames, 20, 4095)
    for k in range(36):
        frames[k // 6, k % 6, 1, k] = bad
    for array in expected.values():
        array[1, :36] = np.nan
    assert_same(GRID.reduce(frames, 20, 4095), expected)
    assert_same(
        GRID.reduce(np.ma.masked_equal(np.nan_to_num(frames, True, 4095, 4095, 4095), 4095), 20), expected
    )


def test_a_pixel_without_light_has_no_data_and_stops_nothing(rng):
    frames = counts(rng, 1, 4).astype("float32")
    frames[..., 0], frames[..., 1] = 0, -frames[..., 1]
    frames[..., 2] = np.resize([1, -1], (6, 6, 1))
    ds = GRID.reduce(labelled(frames))
    counted = ds.mueller.summary(noise=ds.noise)
    assert (counted.no_data, counted.nonphysical, counted.physical) == (2, 1, 1)


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
def test_the_noise_does_not_depend_on_the_scale(scale, rng):
    frames = counts(rng, 1, 9).astype("float32")
    np.testing.assert_array_equal(
        GRID.reduce(frames * np.float32(scale))["noise"], GRID.reduce(frames)["noise"]
    )


@pytest.mark.parametrize("shape", [(), (5, 40), (6, 6, 1, 1), (6, 6, 5, 40), (36, 5, 40)])
def test_the_dark_signal_is_taken_off_without_wrapping_round(shape, rng):
    frames, dark = counts(rng, 5, 40), rng.integers(0, 400, shape).astype("uint16")
    lit = frames - (dark.reshape(frames.shape) if shape[:1] == (36,) else dark).astype(float)
    expected = solved(*FLAT, lit.reshape(36, 5, 40))[0]
    np.testing.assert_allclose(GRID.reduce(frames, dark)["mueller_matrix"], expected, atol=2e-3)
    if len(shape) != 3:
        named = xr.DataArray(dark, dims=("g", "a", "y", "x")[4 - len(shape) :]).squeeze().T
        for each in (named, named.chunk()):
            np.testing.assert_allclose(
                GRID.reduce(labelled(frames), each).mueller_matrix, expected, atol=2e-3
            )


def test_saturation_is_that_of_the_raw_value(rng):
    frames = labelled(counts(rng, 1, 3))
    frames[2, 3, 0] = [4094, 4095, 65535]
    assert GRID.reduce(frames, 100, 4095).noise.isnull().values.tolist() == [[False, True, True]]
    own = xr.DataArray([4000, 5000, np.nan], dims="x")
    assert GRID.reduce(frames, 100, own).noise.isnull().values.tolist() == [[True, False, True]]
    assert GRID.reduce(frames).noise.notnull().all()


@pytest.mark.parametrize("grid", [False, True])
@pytest.mark.parametrize("points", [{"t": 3}, {"y": 2, "x": 45}])
def test_each_point_has_its_own_calibration(grid, points, rng):
    dims, sizes = (("g", "a"), (5, 6)) if grid else (("frame",) * 2, (33, 33))
    coords = {dim: np.arange(size) * 10 for dim, size in points.items()}
    g, a = (
        xr.DataArray(random_states(rng, *points.values(), n), coords, (*points, dim, "stokes"))
        for dim, n in zip(dims, sizes, strict=True)
    )
    g[(0,) * len(points)] = np.nan
    instrument = Polarimeter(g, a, sorted(set(dims)))
    m = xr.DataArray(
        oracle.of_rank(rng, 4, 270).reshape(3, 2, 45, 4, 4), coords, ("t", "y", "x", "row", "col")
    )
    frames = (a.rename(stokes="row") * m * g.rename(stokes="col")).sum(["row", "col"], skipna=False)
    xr.testing.assert_allclose(instrument.simulate(m), frames.transpose(*instrument.dims, "t", "y", "x"))
    expected = m.where(g.notnull().all([dims[0], "stokes"]))
    frames, last = frames.fillna(1), list(points)[-1]
    for part in ({}, {last: [2, 1]}, {last: 2}):
        for each in (frames.isel(part), frames.isel(part).chunk(y=1)):
            found = instrument.reduce(each).mueller_matrix.transpose(*expected.isel(part).dims)
            np.testing.assert_allclose(found, expected.isel(part), atol=1e-10)
    bare = frames.transpose(*instrument.dims, ..., *points)
    found = instrument.reduce(bare.values)["mueller_matrix"]
    np.testing.assert_allclose(found, expected.transpose(*bare.dims[len(instrument.dims) :], ...), atol=1e-10)
    assert instrument.condition_number.isnull().sum() == 1
    with pytest.raises(MuellerError, match=f"one value for each label on '{last}'. Give data"):
        instrument.reduce(frames.assign_coords({last: frames[last] + 1}))
    with pytest.raises(MuellerError, match=f"varies along '{last}', and the frames do not"):
        instrument.reduce(frames.isel({last: 1}, drop=True))
    with pytest.raises(MuellerError, match="calibration has shape"):
        instrument.reduce(bare.values[..., :2])


def test_three_dimensions_of_states(rng):
    frames = np.stack([counts(rng, 1, 50)] * 2) + rng.integers(0, 5, (2, 6, 6, 1, 50), "uint16")
    instrument = Polarimeter(GRID.generator.expand_dims(again=2), GRID.analyzer, ("again", "g", "a"))
    dark = rng.integers(0, 9, (6, 1, 1, 1))
    expected = solved(*(np.tile(side, (2, 1)) for side in FLAT), (frames - dark).reshape(72, 1, 50))[0]
    np.testing.assert_allclose(instrument.reduce(frames, dark)["mueller_matrix"], expected, atol=2e-3)


def test_labels_units_and_pint_come_through(rng):
    frames = labelled(counts(rng, 2, 3), y=[5.0, 6], wavelength=630, exposure=("g", np.arange(6)))
    ds = GRID.reduce(frames.assign_attrs(units="count").to_dataset(name="raw").assign(other=1))
    assert set(ds.coords) == {"y", "wavelength", "row", "col"}
    assert (ds.mueller_matrix.units, ds.noise.units) == ("count", "1")
    units = pint.UnitRegistry()
    found = GRID.reduce(frames.copy(data=units.Quantity(frames.values, "mV")), units.Quantity(0.02, "V"))
    np.testing.assert_allclose(found.mueller_matrix.data.m_as("mV"), GRID.reduce(frames, 20).mueller_matrix)


def test_frames_are_matched_by_their_labels(rng):
    instrument = gridded(g=list("HDRVAL"), a=np.arange(6) * 22.5)
    frames = labelled(counts(rng, 2, 3), g=list("HDRVAL"), a=[0, 23, 45, 68, 90, 112])
    expected = GRID.reduce(frames.drop_vars(["g", "a"]))
    xr.testing.assert_identical(instrument.reduce(frames.sortby("g").isel(a=[3, 1, 0, 5, 4, 2])), expected)
    for wrong, told in [
        (frames.drop_sel(g="R"), "along 'g' do not match .*missing: 'R'"),
        (frames.isel(a=[0, 1, 2, 3, 4, 4]), "missing: '112.5'; doubled: '90.0'"),
        (frames.assign_coords(a=[0, 23, 45, 68, 90, 115]), "unknown: '115'"),
        (frames.assign_coords(a=[0.0, 23, 45, 67.5, 90, 112.5]), "unknown: '23.0'"),
        (frames.drop_vars("a").isel(a=slice(5)), "5 frames along 'a'; the instrument has 6"),
        (frames.rename(a="psa"), "lack the instrument's 'a'"),
        (frames.values[:5], r"shape \(5, 6, 2, 3\), and the instrument has 36 states"),
        (frames > 0, "bool values"),
        (frames.values * 1j, "complex"),
        (xr.Dataset({"one": frames, "two": frames}), "frames in 'one' and 'two'"),
        ("scan/{g}_{a}.png", "is a path"),
    ]:
        with pytest.raises(MuellerError, match=told):
            instrument.reduce(wrong)
    with pytest.warns(UserWarning, match="taken in the order 'H', 'D'"):
        GRID.reduce(frames)


def test_frames_that_are_labelled_by_their_angles_find_them_in_any_order():
    angles = [0, 45, 22.5, 60]
    instrument = Polarimeter.rotating_retarders(*(xr.DataArray(angles, dims=dim) for dim in "ga"))
    frames = instrument.simulate(m := xr_mueller.retarder(50, 10))
    for each in (frames.assign_coords(g=[0, 45, 23, 60]).sortby("g"), frames.assign_coords(a=[1, 2, 3, 4])):
        np.testing.assert_allclose(instrument.reduce(each).mueller_matrix, m, atol=1e-12)


def test_recorded_angles_must_be_the_instruments():
    angles = {"generator_angle": ("frame", ANGLES), "analyzer_angle": ("frame", 5 * ANGLES)}
    frames = xr.DataArray(np.ones(36), angles | {"time": ("frame", np.arange(36))}, "frame")
    instrument = Polarimeter.rotating_retarders(frames.generator_angle, frames.analyzer_angle)
    assert instrument.reduce(frames.assign_coords(time=frames.time + 99)).mueller_matrix[
        0, 0
    ] == pytest.approx(2)
    with pytest.raises(MuellerError, match=r"_angle' of frame 0 is [18]75\.0"):
        instrument.reduce(frames[::-1])


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        (tuple(side[:15] for side in pairs(FOUR, FOUR)), "too little: 15 frames of rank 15"),
        (rotating(ANGLES, ANGLES), "too little: 36 frames of rank"),
        (rotating(ANGLES, 5 * ANGLES, 0), "too little"),
        (pairs(SIX, SIX[[0, 2, 3, 5]]), "too little: 24 frames of rank 12"),
        (pairs(SIX, SIX[:2]), "too little"),
        (pairs(SIX * 0, SIX), "too little"),
        (pairs(SIX, SIX * np.nan), "NaN"),
        ((FLAT[0], FLAT[1][:30]), "differ in their size along 'frame'"),
        ((FLAT[0].T, FLAT[1].T), r"shape \(4, 36\)"),
        ((FLAT[0][:0], FLAT[1][:0]), "has 0 states"),
        ((FLAT[0] * 1j, FLAT[1]), "complex"),
        ((GRID.generator, GRID.analyzer), "has the dimension 'frame'.*among 'g' and 'a'"),
        ((GRID.generator[:, :3], GRID.analyzer, ("g", "a")), "'stokes' of size 4"),
        ((SIX, SIX, ("g", "a")), "Give a DataArray"),
        ((*FLAT, ()), "dims is"),
    ],
)
def test_states_that_will_not_do(arguments, told):
    with pytest.raises(MuellerError, match=told):
        Polarimeter(*arguments)


def test_a_wavelength_at_which_the_states_are_too_little_is_named():
    retardance = xr.DataArray([90, 180, 120], {"wavelength": [400, 500, 600]})
    with pytest.warns(UserWarning, match="too little at wavelength=500"):
        instrument = Polarimeter.rotating_retarders(ANGLES, 5 * ANGLES, retardance)
    ds = instrument.reduce(instrument.simulate(xr_mueller.retarder(30)))
    assert ds.mueller.status().values.tolist() == [1, 3, 1]


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"dark": "none"}, "dark is 'none'"),
        ({"dark": np.nan}, "dark is nan"),
        ({"saturation": True}, "saturation is True"),
        ({"dark": np.zeros((3, 2))}, r"dark has shape \(3, 2\)"),
    ],
)
def test_levels_that_will_not_do(options, told):
    with pytest.raises(MuellerError, match=told):
        GRID.reduce(np.ones((36, 2, 3)), **options)


def test_an_instrument_does_not_follow_the_arrays_that_it_was_made_of():
    instrument = Polarimeter(generator := FLAT[0].copy(), FLAT[1])
    generator[:] = 0
    instrument.generator[:] = 0
    np.testing.assert_array_equal(instrument.generator, FLAT[0])
