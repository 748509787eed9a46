"""The rival on measured records must find a plant of its own kind, or the contest is unfair."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import signal

from benchmarks import classical


def test_box_jenkins_recovers_the_plant_under_coloured_noise_and_an_offset():
    u, shocks = np.random.default_rng(0).normal(size=(2, 1000))
    response = 3 + signal.lfilter([0, 1, 0.4], plant := [1, -1.4, 0.58], u)
    y = response + signal.lfilter([0.1], [1, -0.8], shocks)
    best = min(classical._box_jenkins([], u[:, None], y[:700]), key=lambda model: model.bic)
    assert_allclose(best.plant, plant, atol=0.01)
    # The noise itself has a standard deviation of 0.17.
    assert np.sqrt(np.mean((best.simulation - response)[700:] ** 2)) < 0.08


def test_polishing_leads_from_a_poor_model_to_the_plant():
    u, noise = np.random.default_rng(0).normal(size=(2, 300))
    y = signal.lfilter([0, 1, 0.4], plant := [1, -1.4, 0.58], u) + 0.05 * noise
    poor = classical._fitted(np.poly([0.2, 0.5]), (np.ones(1), np.ones(1)), u[:, None], y, False)
    assert_allclose(classical._polished(poor, u[:, None], y).plant, plant, atol=0.01)
