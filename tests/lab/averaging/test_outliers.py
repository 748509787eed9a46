"""Which of the suspected readings are set aside."""

import numpy as np
import pytest
from plants import stepped

import lti_core as lti
from lti_core._lab.averaging.outliers import confirmed_outliers, suspects


@pytest.mark.parametrize(("error", "expected"), [(0, []), (-50, [0])])
def test_the_first_row_is_judged_though_the_likeliest_draw_has_a_delay(error, expected):
    u, y = stepped(tau=3, hold=100, noise=0.02)
    options = {"orders": 1, "delays": 0, "noise_orders": 0, "drift": False, "rest_input": 0}
    result = lti.identify(u, y, progress=False, **options)
    draws, simulated = result.outputs[0], result.simulate(u)[:, :, 0]
    likeliest = draws.log_likelihood == draws.log_likelihood.max()
    draws = draws._replace(delay=0.1 * likeliest[:, None])
    y[0] += error
    assert suspects(y)[0]
    assert np.flatnonzero(confirmed_outliers(draws, simulated, y, suspects(y))).tolist() == expected


def test_small_spikes_on_a_steep_slope_are_suspects_and_their_neighbours_are_not():
    y = np.exp(np.arange(200) / 40) + 0.02 * np.random.default_rng(0).normal(size=200)
    y[[50, 120, 180]] += [2, -2, 6]
    assert np.flatnonzero(suspects(y)).tolist() == [50, 120, 180]
