"""The density that the ensemble samples, against the dense Gaussian and the NumPyro model."""

import functools
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense_output_law
from scipy import linalg, signal, stats

import lti_core as lti
from lti_core._base.progress import Clock
from lti_core._canonical.normal_pairs import normalize
from lti_core._lab.armax.collapsed.engine import collapsed_task, complete
from lti_core._lab.armax.fit import prepare
from lti_core._samplers.target import Target

OE = {"noise": "output-error"}
CASES = {
    "order 1": {"order": 1},
    "order 3": {"order": 3},
    "output error": OE,
    "feedthrough": {"inputs": 2, "feedthrough": True},
    "rest": {"initial": "rest"},
    "records": {"rows": (14, 9, 20)},
    "gaps": {"gaps": True},
    "gaps from rest": {"gaps": True, "initial": "rest", **OE},
    "gaps in records": {"gaps": True, "rows": (20, 15), "inputs": 2, "feedthrough": True},
    "settling after gaps": {"gaps": True, "rows": (120,), "order": 1},
    "polar": {"order": 3, "prior": lti.priors.Polar()},
    "polar output error": {"prior": lti.priors.Polar(), **OE},
    "two outputs": {"outputs": 2},
    "unequal indices": {"outputs": 2, "order": 3, "inputs": 2, "feedthrough": True},
    "non-generic indices": {"outputs": 2, "order": 4, "indices": (1, 3)},
    "zero index": {"outputs": 3, "indices": (0, 2, 0)},
    "outputs from rest": {"outputs": 2, "initial": "rest"},
    "outputs' error": {"outputs": 2, "order": 3, "indices": (1, 2), "rows": (14, 12), **OE},
    "gaps in outputs": {"outputs": 2, "gaps": True, "rows": (20, 15), "feedthrough": True},
}
each_case = pytest.mark.parametrize("case", CASES)


def problem_of(order=2, inputs=1, outputs=1, rows=(25,), gaps=False, **options):
    rng = np.random.default_rng(0)
    us, ys = ([rng.normal(size=(T, width)) for T in rows] for width in (inputs, outputs))
    for y in ys if gaps else []:
        y[[0, 5, 6]], y[[9, -1], 0] = np.nan, np.nan
    problem = prepare(us, ys, order, **options)
    return problem.model, problem.scaled


@functools.cache
def setting(case):
    """The model, its records, its collapsed space, and three points within the support."""
    (model, records), rng = problem_of(**CASES[case]), np.random.default_rng(1)
    space, (n, d_y) = collapsed_task(model, records).space, (model.order, model.outputs)
    with np.errstate(all="ignore"):
        turns, gain = space.form.draw(20, rng)
        if d_y > 1:
            turns, gain = turns / 3, space.form.coloured * rng.normal(0, 0.15, (20, n, d_y))
        points = space.at(turns, rng.normal(0, 0.3, (20, d_y * (d_y + 1) // 2)), gain, False)
    points = points.take(np.isfinite(points.log_density))
    # Large coefficients cost the oracles and the finite differences their digits.
    sizes = np.abs(points.state.dynamics.poles).reshape(len(points.x), -1).max(axis=1)
    points = points.take(np.argsort(sizes)[:3])
    assert len(points.x) == 3
    return model, records, space, points


def drawn(case, x):
    model, _, space, _ = setting(case)
    with Clock() as clock:
        return complete(space, model, x, np.random.default_rng(2), clock)


def one(batch, k):
    return jax.tree.map(lambda part: np.asarray(part)[k], batch)


def free_columns(model, space, points):
    """Those of ``Points.x``; under output error the gain, which comes last, is always zero."""
    return points.x.shape[1] - (not space.form.coloured) * model.order * model.outputs


def log_jacobian(function, x, step=1e-6):
    """By central differences, for a function of a batch of rows."""
    shifts = step * np.eye(len(x))
    return np.linalg.slogdet((function(x + shifts) - function(x - shifts)) / (2 * step))[1]


def dense_regression(model, system, records):
    """The observed ``y``, its regressors, their prior spreads, and the covariance of the noise.

    The unknowns are ``B``, ``D``, the offset and each record's ``x0``, if the model has them.
    """
    n, d_u, d_y = model.order, model.inputs, model.outputs
    silent = replace(system, B=0 * system.B, D=0 * system.D)
    units = [replace(silent, B=unit.reshape(n, d_u)) for unit in np.eye(n * d_u)]
    spreads = [model.numerator.scale] * len(units)
    if model.feedthrough is not None:
        units += [replace(silent, D=unit.reshape(d_y, d_u)) for unit in np.eye(d_y * d_u)]
        spreads += [model.feedthrough.scale] * (d_y * d_u)
    spreads += [model.offset.scale] * d_y
    shared, own, noises = [], [], []
    for u, _ in records:
        responses = [dense_output_law(unit, u)[0] for unit in units]
        shared.append(np.column_stack([*responses, np.tile(np.eye(d_y), (len(u), 1))]))
        own.append(
            np.vstack([system.C @ np.linalg.matrix_power(system.A, t) for t in range(len(u))])
        )
        noises.append(dense_output_law(silent, u)[1])
    X, y = np.vstack(shared), np.concatenate([y.ravel() for _, y in records])
    if model.x0 is not None:
        X = np.hstack([X, linalg.block_diag(*own)])
        spreads += [model.x0.scale] * (n * len(records))
    seen = ~np.isnan(y)
    return y[seen], X[seen], np.array(spreads), linalg.block_diag(*noises)[np.ix_(seen, seen)]


def linear_unknowns(parameters):
    names = [name for name in ("b", "B", "D", "offset", "x0") if name in parameters]
    return np.hstack([parameters[name].reshape(len(parameters[name]), -1) for name in names])


def log_gaussian(residual, covariance):
    law = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
    return stats.multivariate_normal(cov=law).logpdf(residual)


@each_case
def test_the_marginal_and_the_reported_likelihood_are_those_of_the_dense_gaussian(case):
    model, records, _, points = setting(case)
    (systems, parameters), reported = drawn(case, points.x)
    marginal = points.log_density - points.state.dynamics.log_prior - points.state.log_noise_prior
    for k, unknowns in enumerate(linear_unknowns(parameters)):
        y, X, spreads, noise = dense_regression(model, one(systems, k), records)
        assert_allclose(marginal[k], log_gaussian(y, noise + X * spreads**2 @ X.T), rtol=1e-7)
        assert_allclose(reported[k], log_gaussian(y - X @ unknowns, noise), rtol=1e-7)


@each_case
def test_the_linear_unknowns_come_from_their_gaussian_posterior(case):
    (model, records, _, points), count = setting(case), 2000
    systems, parameters = drawn(case, points.x[[0] * count])[0]
    y, X, spreads, noise = dense_regression(model, one(systems, 0), records)
    weighted = np.linalg.solve(noise, X).T
    precision = weighted @ X + np.diag(spreads**-2.0)
    errors = linear_unknowns(parameters) - np.linalg.solve(precision, weighted @ y)
    white = errors @ np.linalg.cholesky(precision)
    assert abs(white.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    assert abs(np.cov(white.T) - np.eye(len(spreads))).max() < 4.5 * np.sqrt(2 / count)


@each_case
def test_the_prior_and_the_system_are_the_models_own(case):
    model, records, space, points = setting(case)
    target, free = Target(model, records), free_columns(model, space, points)
    linear = {"b": model.numerator, "B": model.numerator, "D": model.feedthrough}
    linear |= {"offset": model.offset, "x0": model.x0}
    sampled = np.ones(target.size, bool)
    for name in linear.keys() & target.places.keys():
        sampled[target.places[name]] = False

    def as_sites(instance):
        """The same draw in the coordinates of NUTS."""
        (system, sites), z = instance, np.empty(target.size)
        sites = sites | {"Gamma_scale": np.log(sites["Gamma_scale"] - space.noise.floor)}
        if model.indices:
            sites["F_rotation"] = normalize(model.indices, system.A[None], system.C[None])[0][0]
        for name, prior in model._pole_priors.items():
            sites |= prior.locate_sites(name, sites[name])
        for name, place in target.places.items():
            z[place] = np.ravel(sites[name])
        return z

    def sampled_sites(x):
        instances = drawn(case, np.pad(x, [(0, 0), (0, points.x.shape[1] - free)]))[0]
        return np.array([as_sites(one(instances, k))[sampled] for k in range(len(x))])

    ours = drawn(case, points.x)[0]
    z = np.array([as_sites(one(ours, k)) for k in range(3)])
    theirs, expected = target.instances(z)
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-6, atol=1e-8), ours, theirs)
    for name in linear.keys() & target.places.keys():
        expected -= stats.norm.logpdf(z[:, target.places[name]], 0, linear[name].scale).sum(axis=1)
    expected += [log_jacobian(sampled_sites, x) for x in points.x[:, :free]]
    log_prior = points.state.dynamics.log_prior + points.state.log_noise_prior
    assert_allclose(log_prior, expected, atol=1e-4)


@each_case
def test_each_chart_leads_back_and_knows_its_volume(case):
    model, _, space, points = setting(case)
    free = free_columns(model, space, points)
    for chart in space.charts:
        z, log_volume = chart.read(points)
        back, same_volume = chart.place(z)
        assert z.shape == (3, chart.size) == (3, free)
        assert_allclose(back.x, points.x, atol=1e-6)
        assert_allclose(back.log_density, points.log_density, rtol=1e-6)
        assert_allclose(same_volume, log_volume, atol=1e-6)
        expected = [log_jacobian(lambda z, c=chart: c.place(z)[0].x[:, :free], row) for row in z]
        assert_allclose(log_volume, expected, atol=1e-3)


@pytest.mark.parametrize("case", ["order 3", "two outputs"])
def test_an_unstable_predictor_has_no_density_and_spoils_no_other(case):
    model, _, space, points = setting(case)
    z = space.charts[0].read(points)[0]
    z[1, model.outputs * (model.outputs + 1) // 2] = 50.0
    with np.errstate(all="ignore"):
        values = space.charts[0].place(z)[0].log_density
    assert_allclose(values, np.where([True, False, True], points.log_density, -np.inf))


def test_rounding_cannot_reward_a_noise_zero_at_one():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=4), 100)
    y = signal.lfilter([0, 0.012], [1, -0.988], u) + 0.01 * rng.normal(size=400)
    problem = prepare(u, y, 1)
    space, c = (
        collapsed_task(problem.model, problem.scaled).space,
        np.geomspace(1e-6, 1e-15, 600) - 1,
    )
    turns, gain = space.form._with_gain(np.full((600, 1), -0.988), space.form.turns_at(c[:, None]))
    with np.errstate(all="ignore"):
        found = space.at(turns, np.full((600, 1), -3.5), gain, False).watched[:, -1]
    # The true likelihood is continuous, and has all but reached its limit at the first point.
    assert np.nanmax(found) < found[0] + 0.5
