"""Other people's measurements and published results."""

import json

import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests import oracle

FILES = ["imaging.nc", "radar.nc", "wafer.nc"]


@pytest.mark.parametrize("method", oracle.METHODS)
@pytest.mark.parametrize("file", FILES)
def test_expected_counts(measured, file, method):
    ds = xr.load_dataset(measured / file)
    for tol, counts in json.loads((measured / "expected.json").read_text())[file].items():
        result = ds.mueller.summary(method=method, tol=float(tol))
        assert {name: result[name].item() for name in counts} == counts


def test_published_repairs(measured):
    for case in json.loads((measured / "published.json").read_text()).values():
        (method,) = {"nearest", "dominant"} & set(case)
        repaired = xm.repair(np.array(case["matrix"]), method)
        np.testing.assert_allclose(repaired, case[method], rtol=0, atol=10.0 ** -case["digits"])


@pytest.mark.parametrize("method", ["nearest", "clip", "dominant"])
@pytest.mark.parametrize("file", FILES)
def test_repaired_data_is_physical_and_decomposes(measured, file, method):
    repaired = xr.load_dataset(measured / file).mueller.repair(method).mueller.to_matrix().astype("float32")
    assert repaired.mueller.physical_mask().all()
    parts = xm.lu_chipman(repaired.values, factors=True)
    product = parts["depolarizer"] @ parts["retarder"] @ parts["diattenuator"]
    assert abs((product - repaired.values) / repaired.values[..., :1, :1]).max() < 1e-5


@pytest.mark.parametrize("file", FILES)
def test_against_muellerkit(measured, file):
    kit = pytest.importorskip("muellerkit")
    m = xr.load_dataset(measured / file).mueller.to_matrix().values.astype(float).reshape(-1, 4, 4)
    m = m[:: 1 + len(m) // 10_000]
    scale = m[:, :1, :1]
    np.testing.assert_allclose(xm.coherency(m) / scale, kit.coherency_matrix(m) / scale, atol=1e-15)
    np.testing.assert_array_equal(
        xm.physical_mask(m, tol=1e-10),
        kit.physical_realizability(m / scale, atol=1e-10, rtol=0).is_realizable,
    )
    repaired = xm.repair(m, tol=0)
    index = xm.purity(repaired)["depolarization_index"]
    np.testing.assert_allclose(index, kit.depolarization_index_image(repaired), atol=1e-12)

    m = m[xm.lu_chipman(m)["diattenuation"] < 1]
    factors = kit.decompose_depolarizer_retarder_diattenuator(m)
    theirs, ours = kit.extract_parameters(*factors), xm.lu_chipman(m, factors=True)
    # For noisy pure matrices their retarder is no rotation, and for singular ones it is not unique.
    rotation = abs(factors[1] @ factors[1].swapaxes(1, 2) - np.eye(4)).max((1, 2)) < 1e-9
    alike = rotation & (abs(np.linalg.det(ours["depolarizer"])) > 1e-6)
    assert alike.mean() > 0.3
    for name, factor in zip(("depolarizer", "retarder", "diattenuator"), factors, strict=True):
        np.testing.assert_allclose(ours[name][alike], factor[alike], atol=1e-7)
    np.testing.assert_allclose(ours["depolarization"][alike], theirs.total_depolarization[alike], atol=1e-9)
    psi = ours["optical_rotation"]
    angles = {
        "total_retardance": ours["retardance"],
        "linear_retardance": ours["linear_retardance"],
        "optical_rotation": psi,
        "linear_retardance_axis_orientation": ours["azimuth"] - psi + 90 * (abs(psi) > 45),
    }
    alike &= abs(ours["linear_retardance"] - 90) < 89
    alike &= abs(abs(psi) - 45) > 1e-3
    for name, values in angles.items():
        difference = np.degrees(getattr(theirs, name)) - values
        assert abs((difference[alike] + 90) % 180 - 90).max() < 1e-4, name
