"""What the sampler hands over, with the data and the model that it was given."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lti_core._base.arguments import Records
from lti_core._base.convergence import Mixing
from lti_core._lab.averaging.results.draws import OutputDraws
from lti_core._posterior.overview import Labels

if TYPE_CHECKING:
    from lti_core._lab.averaging.pilot import FixedModel


class Convergence(NamedTuple):
    mixing: Mixing
    reached: bool
    rough: bool
    """Whether the two runs had yet to settle the probabilities of the models."""


class OutputRun(NamedTuple):
    draws: OutputDraws
    best: OutputDraws
    """Draws of the most probable candidate alone."""
    candidates: np.ndarray
    """One row each, best first: the probability, the ``FEATURES``, and each input's delay."""
    model: "FixedModel"
    convergence: Convergence


class Outcome(NamedTuple):
    """The runs of all outputs, with the data that they used."""

    runs: list[OutputRun]
    records: Records
    set_aside: list[np.ndarray]
    """For each record, the values of ``y`` that were not used."""
    clipped: list[np.ndarray]
    """Those among them that sat at a limit of the sensor."""
    input_level: np.ndarray
    rested: bool
    """Whether the caller said that the records began at rest at ``input_level``."""
    dt: float
    labels: Labels
    seconds: float
    """The time budget."""
    evaluations: int
