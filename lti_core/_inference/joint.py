"""A model's prior times its likelihood, ready to be integrated."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from lti_core._base.ppl import dist
from lti_core._inference.canonical_model import CanonicalModel
from lti_core._inference.evidence import Estimate, Proposal, integrate
from lti_core._inference.modes import find_modes
from lti_core._inference.target import Records, Target
from lti_core.noise import Innovations
from lti_core.priors import Coefficients, PolePrior

_NEGLIGIBLE_MODE = 20.0


class Joint:
    """Prior times likelihood, in coordinates that suit the integral.

    With one output they hold the polynomials ``a`` and ``c`` themselves. A spare factor common to
    all polynomials then moves along a straight ridge, which the sampler's coordinates would bend.
    One compiled likelihood also serves every prior on the poles.
    """

    def __init__(self, model: CanonicalModel, records: Records) -> None:
        self.model, self.records = model, records
        self.priors: dict[str, PolePrior] = {}
        free = Coefficients(dist.Normal(0.0, 1.0))
        if model.prior is not None:
            self.priors["a"], model = model.prior, replace(model, prior=free)
            if isinstance(model.noise, Innovations):
                self.priors["c"] = model.noise.zeros
                model = replace(model, noise=replace(model.noise, zeros=free))
        self.target = Target(model, records)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Its log at each row of ``points``; minus infinity off the support."""
        values = np.zeros(len(points))
        for name, prior in self.priors.items():
            # Trade the stand-in standard normal for the true prior.
            block = points[:, self.target.places[name]]
            values += np.asarray(prior.log_density(block))
            values += np.sum(block**2 + np.log(2 * np.pi), axis=1) / 2
        inside = np.isfinite(values)
        if inside.any():
            values[inside] += sum(self.target.log_densities(points[inside]))
        return np.where(np.isfinite(values), values, -np.inf)

    def start(self, rng: np.random.Generator) -> Proposal:
        """Laplace's approximation at each mode of each part of the prior."""
        found, pole_sites = [], self.model._pole_sites()
        for weight, part in self.model._components():
            target = Target(part, self.records)
            # A wrong order or delay leaves the noise model work to do, often in several ways.
            scattered = [name for name in target.places if name in pole_sites]
            for mode in find_modes(target, rng, scattered):
                step = 1e-3
                z = np.vstack([mode.z + step * mode.root.T, mode.z - step * mode.root.T, mode.z])
                x = self._from_sampler(target, z)
                root = (x[: target.size] - x[target.size : -1]).T / (2 * step)
                found.append((np.log(weight) + mode.log_mass, x[-1], root))
        masses, centres, roots = (np.array(column) for column in zip(*found, strict=True))
        kept = masses > masses.max() - _NEGLIGIBLE_MODE
        # Laplace's masses are rough, so the lesser modes get more than their share.
        return Proposal(special.softmax(masses[kept] / 4), centres[kept], roots[kept])

    def evidence(
        self,
        particles: int,
        replicates: int,
        rng: np.random.Generator,
        advance: Callable[[], object] = lambda: None,
    ) -> Estimate:
        """Its integral."""
        return integrate(self.log_density, self.start(rng), particles, replicates, rng, advance)

    def _from_sampler(self, target: Target, z: np.ndarray) -> np.ndarray:
        if not self.priors:
            return z
        parameters, x = target.instances(z)[0].parameters, np.empty_like(z)
        for name, place in self.target.places.items():
            x[:, place] = parameters[name] if name in self.priors else z[:, target.places[name]]
        return x
