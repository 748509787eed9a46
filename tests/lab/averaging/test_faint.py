"""The prior's weight against slow modes that hardly show."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg

from lti_core._lab.averaging import faint
from lti_core._lab.averaging.prior import prior_for
from lti_core._lab.averaging.results.draws import OutputDraws


def weight(pole, residue, asked=False):
    """Of a lag with gain 1, beside one more mode, in a record of 600 samples."""
    pair, rate = np.iscomplex(pole), residue * (pole == 1)
    p = complex(pole != 1 and pole)
    own = SimpleNamespace(**dict.fromkeys(OutputDraws._fields, np.zeros(1)))
    own.A = linalg.block_diag([[p.real, p.imag], [-p.imag, p.real * pair]], 0.8)[None]
    own.B, own.C = np.array([[[residue - rate], [0], [0.2]]]), np.array([[1.0, 0, 1]])
    own.order = np.array([3])
    own.D, own.delay, own.rate = np.zeros((1, 1)), np.zeros((1, 1)), np.full((1, 1), rate)
    own.poles, own.unstable = (
        np.array([[p, p.conjugate() * pair, 0.8, 0, 0]]),
        np.array([(1 + pair) * (abs(p) > 1)]),
    )
    with np.errstate(all="ignore"):
        return faint.weights(OutputDraws(**vars(own)), prior_for(600), np.ones(1), asked)[0]


@pytest.mark.parametrize("pole", [1, 1.001, 0.9999, 0.9999 * np.exp(0.5j), 1.04 * np.exp(0.2j)])
def test_a_slow_mode_counts_in_full_only_if_it_shows(pole):
    assert weight(pole, 3e-4) < 0.02 and weight(pole, 0.3) > 0.9


def test_a_faint_mode_that_dies_away_or_was_asked_for_is_left_alone():
    assert weight(0.97, 1e-4) == weight(0.97 * np.exp(0.5j), 1e-4) == weight(1, 1e-4, True) == 1
