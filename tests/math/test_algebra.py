import numpy as np

from xr_mueller._core.apply import apply
from xr_mueller._core.operation import Output, operation
from xr_mueller._math.algebra import atan2_degrees, natural_log


def evaluate(function, *arguments):
    m = np.zeros((len(arguments[0]), 4, 4))
    m[:, 0, : len(arguments)] = np.transpose(arguments)
    return apply(operation(Output("value", ""))(lambda m: function(*m[: len(arguments)])), m)


def test_log(rng):
    x = np.concatenate([10.0 ** rng.uniform(-300, 300, 2000), rng.uniform(0.5, 2, 2000), [1, 1 - 1e-12]])
    np.testing.assert_allclose(evaluate(natural_log, x), np.log(x), rtol=1e-15)


def test_atan2(rng):
    y, x = rng.standard_normal((2, 4000)) * 10.0 ** rng.integers(-20, 20, (2, 4000)) ** rng.integers(
        0, 2, 4000
    )
    y[:4], x[:4] = [0, 1, 0, -1], [1, 0, -1, 0]
    np.testing.assert_allclose(evaluate(atan2_degrees, y, x), np.degrees(np.arctan2(y, x)), rtol=2e-15)
