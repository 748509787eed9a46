"""Priors on the poles, and a hierarchical prior for other coefficients."""

from lti_core.priors._coefficients import Coefficients, UniformStable
from lti_core.priors._entries import Hierarchical
from lti_core.priors._independent import IndependentPoles, Split
from lti_core.priors._mixture import Mixture
from lti_core.priors._physical import Damping, TimeConstants
from lti_core.priors._pole_prior import PolePrior
from lti_core.priors._regions import Polar, RealPoles

__all__ = [
    "Coefficients",
    "Damping",
    "Hierarchical",
    "IndependentPoles",
    "Mixture",
    "Polar",
    "PolePrior",
    "RealPoles",
    "Split",
    "TimeConstants",
    "UniformStable",
]
