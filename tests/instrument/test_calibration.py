import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests import oracle
from tests.instrument.bench import ANGLES, FOUR, SIX, TRUE, gridded, pairs, random_states, recorded, rotating
from xr_mueller import MuellerError, Polarimeter

NOMINAL = Polarimeter.rotating_retarders(ANGLES, 5 * ANGLES)
AIR = recorded(*rotating(ANGLES, 5 * ANGLES, *TRUE.values()), np.eye(4))


def values(instrument):
    return instrument.parameters.to_dataarray().transpose(..., "variable").values


def test_the_states_of_a_dual_rotating_retarder():
    instrument = Polarimeter.rotating_retarders(list(ANGLES), 5 * ANGLES, **TRUE)
    expected = rotating(ANGLES, 5 * ANGLES, *TRUE.values())
    np.testing.assert_allclose([instrument.generator, instrument.analyzer], expected, atol=1e-14)
    assert instrument.generator.dims == ("frame", "stokes")
    assert {name: float(value) for name, value in instrument.parameters.items()} == TRUE
    assert instrument.misfit is None


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"generator_retardance": [90, 91]}, "without dimension names"),
        ({"analyzer_offset": xr.DataArray(ANGLES, dims="frame")}, "changes from frame to frame"),
        ({"analyzer_angle": ANGLES[1:]}, "differ in their size"),
        ({"analyzer_angle": ANGLES * np.nan}, "holds NaN"),
        ({"generator_angle": 0, "analyzer_angle": 0}, "single numbers"),
        ({"generator_angle": xr.DataArray(ANGLES, dims="frame", attrs={"units": "rad"})}, "say radians"),
        ({"polarizer_offset": "crossed"}, "number of degrees"),
    ],
)
def test_arguments_that_will_not_do(options, told):
    with pytest.raises(MuellerError, match=told):
        Polarimeter.rotating_retarders(**{"generator_angle": ANGLES, "analyzer_angle": 5 * ANGLES} | options)


def test_air_gives_the_parameters_however_far_they_are_from_the_start(rng):
    true = rng.uniform([35, 35, -40, -40, -85], [160, 160, 40, 40, 85], (60, 5))
    air = np.array([recorded(*rotating(ANGLES, 5 * ANGLES, *row), np.eye(4)) for row in true])
    frames = xr.DataArray(
        air * rng.uniform(1e-3, 1e3, (60, 1)), {"wavelength": np.arange(60)}, ("wavelength", "frame")
    )
    instrument = NOMINAL.calibrate_air(frames.chunk())
    np.testing.assert_allclose(values(instrument), true, atol=1e-6)
    assert list(instrument.parameters) == list(TRUE)
    assert instrument.misfit.max() < 1e-5
    assert values(NOMINAL).tolist() == [90, 90, 0, 0, 0]
    again = Polarimeter.rotating_retarders(ANGLES, 5 * ANGLES, **instrument.parameters)
    xr.testing.assert_identical(again.analyzer, instrument.analyzer)


def test_air_on_a_grid_of_angles_with_noise_and_a_dark_signal(rng):
    eight = np.arange(8) * 22.5
    start = Polarimeter.rotating_retarders(
        xr.DataArray(eight, {"g": eight}), xr.DataArray(eight, {"a": eight})
    )
    air = recorded(*pairs(*rotating(eight, eight, *TRUE.values())), np.eye(4)).reshape(8, 8)
    frames = np.rint(rng.normal(3000 * air + 100, 3)).astype("uint16")
    shuffled = xr.DataArray(frames, {"g": eight, "a": eight}).T[::-1]
    for each in (frames, frames.ravel(), shuffled):
        np.testing.assert_allclose(values(start.calibrate_air(each, dark=100)), list(TRUE.values()), atol=0.2)


def test_the_start_says_what_air_cannot():
    start = Polarimeter.rotating_retarders(ANGLES, 5 * ANGLES, 250, 90, 0, 80)
    np.testing.assert_allclose(values(start.calibrate_air(AIR)), [259, 83, 2.5, 86, 1.5], atol=1e-6)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("points", [1, 40])
@pytest.mark.parametrize(
    ("frames", "told"),
    [
        (np.random.default_rng(0).permutation(AIR), "fits badly"),
        (np.random.default_rng(0).uniform(size=36), "fits badly"),
        (recorded(*rotating(ANGLES, 5 * ANGLES), oracle.polarizer(20)), "fits badly"),
        (recorded(*rotating(ANGLES, 5 * ANGLES), oracle.retarder(60, 20)), "fits badly"),
        (recorded(*rotating(ANGLES, 5 * ANGLES), np.diag([1, 0.5, 0.5, 0.5])), "fits badly"),
        (AIR + 0.2, "fits badly.*dark signal"),
        (np.ones(36), "determine too little"),
        (np.zeros(36), "no light"),
        (np.full(36, np.nan), "NaN"),
        (AIR[1:], "has 36 states"),
    ],
)
def test_what_is_no_air_is_refused(frames, told, points):
    with pytest.raises(MuellerError, match=told):
        NOMINAL.calibrate_air(np.tile(frames, (points, 1)).T)


def test_a_fit_that_is_cut_short_is_refused(monkeypatch):
    monkeypatch.setattr("xr_mueller._instrument.calibration._MAX_ITERATIONS", 3)
    with pytest.raises(MuellerError, match="did not converge"):
        NOMINAL.calibrate_air(AIR)


def test_a_few_bad_points_are_named_and_give_no_data(rng):
    frames = xr.DataArray(np.tile(AIR, (6, 1)), {"wavelength": np.arange(6) + 400}, ("wavelength", "frame"))
    frames[1], frames[2, 3], frames[3, 9] = rng.permutation(AIR), np.nan, 2
    with pytest.warns(UserWarning, match="1 of 4 points.*at wavelength=401 fits badly"):
        instrument = NOMINAL.calibrate_air(frames, saturation=2)
    good = [True, False, False, False, True, True]
    assert instrument.parameters.analyzer_offset.notnull().values.tolist() == good
    assert instrument.reduce(frames.fillna(0)).mueller.physical_mask().values.tolist() == good
    np.testing.assert_allclose(values(instrument.calibrate_air(frames * 0 + AIR))[1], list(TRUE.values()))
    with pytest.raises(MuellerError, match="calibrate_references"):
        gridded().calibrate_air(frames)


def diattenuating(retardance, angle, d):
    axis = np.radians(2 * angle)
    return (
        0.9
        * oracle.retarder(retardance, angle)
        @ oracle.diattenuator([d * np.cos(axis), d * np.sin(axis), 0])
    )


class Unknown:
    """An instrument with imperfect states, and the frames of its references."""

    def __init__(self, rng, generator=FOUR, analyzer=FOUR, noise=0.0, d=0.03):
        self.rng, self.noise = rng, noise
        self.states = [
            side * [1, 0.95, 0.9, 0.97] + rng.normal(0, 0.03, side.shape) for side in (generator, analyzer)
        ]
        self.air = self.frames(np.eye(4))
        self.polarizers = {
            0: self.frames(0.8 * oracle.polarizer(0)),
            90: self.frames(0.7 * oracle.polarizer(96)),
        }
        self.retarders = {30: self.frames(diattenuating(83, 37, d))}

    def frames(self, m):
        return xr.DataArray(
            self.rng.normal(self.states[1] @ m @ self.states[0].T, self.noise), dims=("a", "g")
        )

    def calibrated(self, **changes):
        given = {"air": self.air, "polarizers": self.polarizers, "retarders": self.retarders}
        return Polarimeter.calibrate_references(**given | changes)

    def error(self, instrument):
        m = oracle.of_rank(self.rng, 2, 1)[0]
        return abs(instrument.reduce(self.frames(m)).mueller_matrix - m).max() / m[0, 0]


@pytest.mark.parametrize("d", [0, 0.05, -0.05])
@pytest.mark.parametrize("sizes", [(4, 4), (6, 6), (5, 9)])
def test_references_without_noise_give_the_sample_back(sizes, d, rng):
    unknown = Unknown(rng, *(np.vstack([FOUR, random_states(rng, n - 4)]) for n in sizes), d=d)
    instrument = unknown.calibrated()
    assert unknown.error(instrument) < 1e-7
    assert instrument.parameters.reference.values.tolist() == ["polarizer 0", "polarizer 90", "retarder 30"]
    np.testing.assert_allclose(
        values(instrument).T, [[0, 96, 37], [np.nan, np.nan, 83], [0.4, 0.35, 0.9]], atol=1e-5
    )


def test_other_sets_of_references_and_noise(rng):
    unknown = Unknown(rng, SIX, SIX)
    polarizers = {
        key: unknown.frames(oracle.polarizer(true)) for key, true in {90: 90, 0: -5, 45: 52}.items()
    }
    retarders = {
        -60: unknown.frames(diattenuating(130, 112, 0.1)),
        20: unknown.frames(oracle.retarder(180, 15)),
    }
    instrument = unknown.calibrated(polarizers=polarizers, retarders=retarders)
    assert unknown.error(instrument) < 1e-7
    np.testing.assert_allclose(instrument.parameters.angle, [90, -5, 52, -68, 15], atol=1e-5)
    noisy = Unknown(rng, SIX, SIX, noise=1e-3)
    assert noisy.error(noisy.calibrated()) < 0.01


def test_references_at_each_point_in_any_layout(rng):
    each = [Unknown(rng) for _ in range(4)]

    def joined(pick):
        frames = xr.concat(list(map(pick, each)), "wavelength") + 7
        return (
            frames.assign_coords(wavelength=[4, 5, 6, 7], g=list("HVDR")).rename(a="psa").transpose("g", ...)
        )

    air, retarder = joined(lambda u: u.air), joined(lambda u: u.retarders[30]).sortby("g")
    polarizers = {key: joined(lambda u, key=key: u.polarizers[key]) for key in (0, 90)}
    retarder[0, 1, 0] = np.nan
    instrument = Polarimeter.calibrate_references(air, polarizers, {30: retarder}, ("psa", "g"), dark=7)
    found = instrument.reduce(polarizers[90], 7).mueller_matrix
    np.testing.assert_allclose(found[[0, 2, 3]], [0.7 * oracle.polarizer(96)] * 3, atol=1e-7)
    assert found[1].isnull().all()
    first = each[0]
    bare = [
        {key: frames.values for key, frames in kind.items()} for kind in (first.polarizers, first.retarders)
    ]
    assert first.error(Polarimeter.calibrate_references(first.air.values, *bare)) < 1e-7


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_references_that_will_not_do(noise, rng):
    unknown = Unknown(rng, noise=noise)
    (first, second), (retarder,) = unknown.polarizers.values(), unknown.retarders.values()
    for changes, told in [
        ({"retarders": {30: unknown.air}}, "references that determine too little"),
        ({"retarders": {0: unknown.frames(oracle.retarder(90, 0))}, "polarizers": {0: first}}, "too little"),
        ({"retarders": {30: unknown.frames(oracle.retarder(180, 30))}}, "too little"),
        ({"retarders": {30: second}}, "fits badly|too little"),
        ({"polarizers": {0: first, 90: retarder}}, "fits badly"),
        (
            {"polarizers": {0: first, 90: unknown.frames(oracle.polarizer(125))}},
            "finds the polarizer 90 at 125°",
        ),
        ({"retarders": {30: unknown.frames(np.diag([1, 0.2, 0.3, 0.1]))}}, "fits badly|too little"),
        ({"retarders": {30: retarder.copy(data=rng.uniform(size=(4, 4)))}}, "fits badly"),
        ({"air": first}, "no rank 4|fits badly"),
        ({"air": unknown.air[:3]}, "four states or more"),
        ({"retarders": {}}, "at least one retarder"),
        ({"polarizers": [first]}, "at least one polarizer"),
        ({"retarders": {30: retarder[:, :3]}}, "The retarder 30: There are 3 frames along 'g'"),
        ({"dims": "a"}, "Name two dimensions"),
        ({"misfit": -1}, "misfit is -1"),
    ]:
        with pytest.raises(MuellerError, match=told):
            unknown.calibrated(**changes)


def test_ideal_elements():
    angle = xr.DataArray([0, 22.5, 100], {"turn": [1, 2, 3]})
    delay = xr.DataArray([30, 180], {"wavelength": [400, 500]})
    found = xr_mueller.retarder(delay, angle.chunk())
    assert (found.dims, found.chunks is None) == (("wavelength", "turn", "row", "col"), False)
    np.testing.assert_allclose(found, oracle.retarder(delay.values[:, None], angle.values), atol=1e-15)
    np.testing.assert_allclose(xr_mueller.rotator(angle), oracle.retarder(0, 0, angle.values), atol=1e-15)
    v = np.array([1, 0.5, 0.75**0.5, 0])
    np.testing.assert_allclose(xr_mueller.polarizer(30), np.outer(v, v) / 2)
    assert xr_mueller.polarizer().dims == ("row", "col")
    assert xr_mueller.polarizer(np.zeros(3)).shape == (3, 4, 4)
    angles = xr_mueller.product(xr_mueller.retarder(70, 25), xr_mueller.rotator(10)).mueller.lu_chipman()
    np.testing.assert_allclose(
        [angles.linear_retardance, angles.azimuth, angles.optical_rotation], [70, 25, 10]
    )
    with pytest.raises(MuellerError, match="differ in their labels along 'turn'"):
        xr_mueller.retarder(angle, angle[::-1])
    with pytest.raises(MuellerError, match="no dimension names"):
        xr_mueller.retarder(delay, [1, 2])


def test_the_product_of_any_layouts():
    cube = xr_mueller.phantom({"y": 4, "x": 5})
    m, turn = cube.mueller.to_matrix(), xr_mueller.rotator(xr.DataArray([10, 20], dims="turn"))
    found = xr_mueller.product(oracle.MIRROR, cube.mueller.to_elements(), turn)
    assert (found.dims, found.chunks is None) == (("y", "x", "turn", "row", "col"), False)
    np.testing.assert_allclose(found, oracle.MIRROR @ m.values[:, :, None] @ turn.values, atol=1e-15)
    xr.testing.assert_identical(found.y, m.y)
    single = xr_mueller.product(xr_mueller.polarizer(), m)
    assert single.dtype == single.compute().dtype == "float32"
    np.testing.assert_allclose(xr_mueller.product(m.values, oracle.MIRROR), m.values @ oracle.MIRROR)
    for factors, told in [
        ((), "one or more"),
        ((m, m[1:]), "differ in their"),
        ((m, m.values), "no dimension names"),
    ]:
        with pytest.raises(MuellerError, match=told):
            xr_mueller.product(*factors)
