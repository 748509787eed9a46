"""Which models the collapsed density serves, and the way from its points to whole draws."""

from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.linalg import diagonal
from numpyro import distributions as dist

from lti_core._base.arguments import Records
from lti_core._base.linalg import log_normal
from lti_core._base.progress import Clock
from lti_core._lab.armax.collapsed.forms import Collapsed, NoisePrior, OneOutput, SeveralOutputs
from lti_core._lab.armax.collapsed.peaks import suitable_indices
from lti_core._lab.armax.collapsed.regression import ROUNDING, Regression, Spreads, arx_table
from lti_core._lab.armax.collapsed.starts import bases
from lti_core._models.canonical import ROTATION_SCALE, CanonicalModel
from lti_core._models.model import Instance, Model
from lti_core._samplers.ensemble.tempering import Effort, Task
from lti_core._samplers.nuts import Settings
from lti_core._samplers.sample import Sampled, draw_posterior, run_ensemble
from lti_core._systems.state_space import StateSpace
from lti_core.noise import Cholesky, Innovations
from lti_core.priors import Coefficients, IndependentPoles, Mixture, PolePrior, UniformStable

# Beyond these, a pass over the record or a sampler without gradients costs more than NUTS does.
_MOST_COLUMNS, _MOST_POLE_ENTRIES = 100, 32
_SCREENED_ROWS, _LARGEST_OWN_ENTRY = 2000, 3.0


def collapsed_task(model: Model, records: Records) -> Task | None:
    """The task for a model like those of ``fit``, whose other priors are centred Gaussians."""
    assert isinstance(model, CanonicalModel)
    n, d_y, coloured = model.order, model.outputs, isinstance(model.noise, Innovations)
    too_large = n * (1 + model.inputs + d_y) > _MOST_COLUMNS or n * d_y > _MOST_POLE_ENTRIES
    if too_large or not (model.prior is None or _is_suitable(model.prior, coloured)):
        return None
    regression = Regression(records, n, spreads := _spreads(model))
    if _is_nearly_exact(regression):
        return None
    if model.indices is not None:
        own = model.indices
        if coloured:
            own = suitable_indices(records, own, _LARGEST_OWN_ENTRY, coloured, bool(spreads.D))
        form: Any = SeveralOutputs(model.indices, own, ROTATION_SCALE, spreads.K, coloured)
        efforts, members = [Effort(256, 0.5, 3)] * 3, 128
    else:
        assert model.prior is not None
        form = OneOutput(n, model.prior, coloured)
        thorough = [Effort(32 * (2 + n) * times, 0.3, 30) for times in (1, 1, 2)]
        efforts, members = [Effort(32 * (3 + n // 2), 0.5, 3, hasty=True), *thorough], 256
    space = Collapsed(regression, form, _noise_prior(model.noise.Gamma))
    return Task(space, partial(bases, space), efforts, members)


def _spread(prior: Any) -> float:
    return 0.0 if prior is None else float(np.asarray(prior.scale))


def _spreads(model: CanonicalModel) -> Spreads:
    gain = model.noise.gain if isinstance(model.noise, Innovations) and model.indices else None
    others = map(_spread, (model.numerator, model.feedthrough, model.offset, gain))
    return Spreads(_spread(model.x0) or float(np.sqrt(model.P0)), *others)


def _noise_prior(stated: Cholesky) -> NoisePrior:
    whole, floor = stated.scale, 0.0
    if isinstance(whole, dist.LeftTruncatedDistribution):
        whole, floor = whole.base_dist, float(np.asarray(whole.low))
    return NoisePrior(_spread(whole), floor, _spread(stated.lower))


def _is_suitable(prior: PolePrior, coloured: bool) -> bool:
    """The predictor must be stable, and the prior must report no parameter of its own."""
    stable = isinstance(prior, UniformStable | Mixture | IndependentPoles)
    plain = type(prior).__module__.startswith("lti_core.")
    return plain and (stable or (coloured and isinstance(prior, Coefficients)))


def _is_nearly_exact(regression: Regression) -> bool:
    """Whether the noise is so small that sums of products would lose it in rounding."""
    u, y = (s[:_SCREENED_ROWS] for s in max(regression.complete, key=lambda record: len(record[1])))
    d_y = y.shape[1]
    table = arx_table(u, y, min(regression.order, len(y) - 1))
    if len(table) < 1.5 * table.shape[1]:
        return False
    shares = np.linalg.qr(table).R.diagonal()[-d_y:] ** 2 / np.sum(table[:, -d_y:] ** 2, 0)
    return not ROUNDING * regression.observed < 0.01 * shares.min()


def draw_collapsed(
    model: Model,
    records: Records,
    settings: Settings,
    plain: bool,
    rng: np.random.Generator,
    clock: Clock,
) -> Sampled:
    """The engine of ``fit``: integrate out what is linear, if the model allows it."""
    if plain or (task := collapsed_task(model, records)) is None:
        return draw_posterior(model, records, settings, plain, rng, clock)
    assert isinstance(task.space, Collapsed)
    x, statistics, cut_short = run_ensemble(task, settings, rng, clock)
    instances, statistics["log_likelihood"] = complete(task.space, model, x, rng, clock)
    return Sampled(instances, statistics, 0.0, cut_short)


def complete(
    space: Collapsed, model: Model, x: np.ndarray, rng: np.random.Generator, clock: Clock
) -> tuple[Instance, np.ndarray]:

    def of_batch(rows: np.ndarray, own: np.random.Generator) -> tuple[Instance, np.ndarray]:
        clock.tick(len(rows))
        return _complete(space, model, rows, own)

    batches = np.split(x, range(space.regression.batch, len(x), space.regression.batch))
    parts = clock.map(of_batch, batches, rng.spawn(len(batches)))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _complete(
    space: Collapsed, model: Model, x: np.ndarray, rng: np.random.Generator
) -> tuple[Instance, np.ndarray]:
    (predictor, gain, dynamics), regression = space.unpack(x), space.regression
    (n, d_y), spreads = space.shape, regression.spreads
    basis, root = dynamics.basis, predictor.noise
    log_marginal, fitted = regression.integrate(predictor, gain, basis)
    starts, shared, log_posteriors = fitted.draw(rng)
    (A, C, K), (B, D, offset) = space.form.matrices(dynamics), regression.unpack(shared)
    B, Gamma, log_det = basis @ B, root @ root.mT, np.linalg.slogdet(basis)[1]

    parameters: dict[str, Any] = {"offset": offset, "Gamma_scale": diagonal(root)}
    if d_y == 1:
        parameters |= {"a": dynamics.poles, "b": B if model.inputs > 1 else B[..., 0]}
    else:
        lower = root[:, *np.tril_indices(d_y, -1)]
        parameters |= {"F": dynamics.poles, "B": B, "Gamma_lower": lower}
    if space.form.coloured:
        parameters["c" if d_y == 1 else "K"] = dynamics.noise_gain
    # Bayes' rule, solved for the likelihood of the unknowns that are reported.
    log_prior = log_normal(B, spreads.B) + model.inputs * log_det
    log_prior += log_normal(offset, spreads.offset)
    log_likelihood = log_marginal + log_posteriors[1] - log_prior
    if spreads.D:
        parameters["D"] = D
        log_likelihood -= log_normal(D, spreads.D)
    if model.x0 is not None:
        parameters["x0"] = starts @ basis.mT
        log_prior = log_normal(parameters["x0"], spreads.x0) + starts.shape[1] * log_det
        log_likelihood += log_posteriors[0] - log_prior
    P0 = np.broadcast_to(model.P0 * np.eye(n), A.shape)
    systems = StateSpace.tree_unflatten(None, (A, B, C, D, K @ Gamma @ K.mT, Gamma, P0, K @ Gamma))
    return Instance(systems, parameters), log_likelihood
