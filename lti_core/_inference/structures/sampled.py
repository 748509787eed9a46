"""What the run for one output returns."""

from typing import NamedTuple

import numpy as np

from lti_core._likelihood.ensemble import Ensemble

# Chance alone seldom lets an input explain this many variances of the innovations.
CLEAR_STRENGTH = 16.0
FEATURES = ("order", "feedthrough", "integrator", "remainder", "noise_order", "drift")


class Sampled(NamedTuple):
    """One output's posterior."""

    draws: Ensemble
    best: Ensemble
    """Draws of the most probable candidate alone."""
    candidates: np.ndarray
    """One row each, best first: the probability, the ``FEATURES``, and each input's delay."""
    wild: list[np.ndarray]
    """For each record, which rows are wild."""
    floor: float
    """The standard deviation of the white noise that the draws allow for, beyond the record's."""
    r_hat: float
    ess: float
    converged: bool
    flowing: bool
    """Whether the shares of the models were still changing at the end."""
