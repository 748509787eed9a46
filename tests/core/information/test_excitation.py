import numpy as np
import pytest
from scipy import signal

import lti_core as lti

TIME = np.arange(600)
NOISE = np.random.default_rng(0).normal(size=(600, 3))


def sines(*frequencies):
    return sum(np.sin(frequency * TIME + 1) for frequency in frequencies)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
@pytest.mark.parametrize(
    ("u", "order"),
    [
        (np.zeros(600), 0),
        (np.full(600, 0.1), 1),
        ((-1.0) ** TIME, 1),
        (sines(0.3), 2),
        (sines(0.002), 2),
        (sines(0.3).round(3), 2),
        (sines(0.3) + 1e6, 3),
        (sines(0.05, 0.1, 0.15), 6),
        (TIME, 2),
        (TIME >= 5, 6),
        (np.tile([1, 1, 1, 1, -1, -1, -1, -1], 50), 4),
        (np.tile(2.0 * signal.max_len_seq(4)[0] - 1, 20), 15),
        (NOISE[:, 0], 50),
        (NOISE[:, 0] + 1e6, 50),
        (NOISE[:9, 0], 5),
        ([3.0], 1),
        (NOISE * [1e-9, 1, 1e9], 50),
        (NOISE[:, [0, 0]], 0),
        (NOISE * [1, 0, 1], 0),
        ((NOISE[:, :2] + [300, 20]) @ [[1, 0, 1], [0, 1, 1]], 0),
        (np.column_stack([NOISE[3:, 0], NOISE[:-3, 0]]), 3),
        (np.column_stack([NOISE[:, 0], sines(0.7)]), 2),
        (np.column_stack([NOISE[:, 0] + 1e6, np.ones(600)]), 1),
        (np.column_stack([NOISE[:, 0] + 1e6, sines(0.7) + 5]), 3),
    ],
)
def test_known_orders_in_any_units(u, order, unit):
    assert lti.excitation_order(unit * np.asarray(u)) == order


@pytest.mark.parametrize("seed", range(10))
def test_agrees_with_the_rank_of_the_hankel_matrix(seed):
    rng = np.random.default_rng(seed)
    inputs, period = rng.integers(1, 4), rng.integers(4, 12)
    u = np.tile(rng.normal(size=(period, inputs)), (20, 1))

    def excites(d):
        rows = [u[t : t + d].ravel() for t in range(len(u) - d + 1)]
        return np.linalg.matrix_rank(rows) == d * inputs

    order = lti.excitation_order(u, tolerance=1e-6)
    assert excites(order)
    assert not excites(order + 1)


def test_the_tolerance_decides_whether_noise_counts():
    u = sines(0.3) + 0.02 * NOISE[:, 0]
    assert lti.excitation_order(u, max_order=8) == 8
    assert lti.excitation_order(u, tolerance=0.02) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "empty"),
        (([1, np.nan],), "finite"),
        ((NOISE.T,), "transpose"),
        ((NOISE, 0), "max_order"),
        ((NOISE, 5, 1e-9), "tolerance"),
    ],
)
def test_refuses(arguments, message):
    with pytest.raises(ValueError, match=message):
        lti.excitation_order(*arguments)
