import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import biject_to
from scipy import special, stats

import lti_core as lti
from lti_core import priors

SLOW = priors.TimeConstants(0.1, 2.0, dt=0.2)
RINGING = priors.Damping((0.1, 0.8), (1.0, 12.0), dt=0.2)
STABLE = {
    "stable": priors.UniformStable(),
    "real": priors.RealPoles(),
    "restricted": priors.RealPoles(0, 0.9),
    "polar": priors.Polar(),
    "sector": priors.Polar((0.5, 0.9), (0.2, 2.0)),
    "time constants": SLOW,
    "damping": RINGING,
    "mixture": priors.Mixture(),
    "physical mixture": priors.Mixture(None, SLOW, RINGING),
}
ORDERS = [1, 2, 3, 4]
every_prior = pytest.mark.parametrize("prior", STABLE.values(), ids=STABLE)
every_order = pytest.mark.parametrize("order", ORDERS)


def roots(a):
    companions = np.tile(np.eye(a.shape[1], k=1), (len(a), 1, 1))
    companions[:, -1] = -a
    return np.linalg.eigvals(companions).astype(complex)


def density(prior, a):
    return np.exp(np.asarray(prior.log_density(a)))


def coefficients(*poles):
    return np.poly(poles).real[:0:-1]


def assert_uniform(values, low, high):
    assert low < values.min() and values.max() < high
    assert stats.kstest(values.ravel(), "uniform", (low, high - low)).pvalue > 1e-4


def assert_mean(values, expected, precision):
    error = values.std() / np.sqrt(len(values))
    assert error < precision and abs(values.mean() - expected) <= 4.5 * error + 1e-12


@every_prior
def test_draws_are_stable_and_follow_the_seed(prior):
    for order in (1, 2, 5, 8):
        a = prior.sample(order, 200, seed=1)
        assert a.shape == (200, order) and np.abs(roots(a)).max() < 1
    np.testing.assert_array_equal(a, prior.sample(8, 200, seed=jax.random.key(1)))
    assert not np.allclose(a, prior.sample(8, 200, seed=2))


def test_poles_follow_their_stated_laws():
    real = roots(priors.RealPoles(-0.2, 0.9).sample(3, 2000))
    assert not real.imag.any()
    assert_uniform(real.real, -0.2, 0.9)
    assert_uniform(np.log(-0.2 / np.log(roots(SLOW.sample(3, 2000)).real)), *np.log([0.1, 2.0]))

    poles = roots(STABLE["sector"].sample(5, 2000))
    assert_uniform(np.abs(poles[poles.imag > 0]) ** 2, 0.25, 0.81)
    assert_uniform(np.angle(poles[poles.imag > 0]), 0.2, 2.0)
    assert_uniform(poles[poles.imag == 0].real, -0.9, 0.9)

    continuous = np.log(roots(RINGING.sample(3, 2000))) / 0.2
    upper, real = continuous[continuous.imag > 0], continuous[continuous.imag == 0]
    assert len(upper) == len(real) == 2000
    assert_uniform(-upper.real / np.abs(upper), 0.1, 0.8)
    assert_uniform(np.log(np.abs(np.r_[upper, real])), 0, np.log(12))


@every_order
def test_the_uniform_stable_prior_is_rejection_sampling_from_a_box(order):
    bounds = special.comb(order, np.arange(order))
    box = np.random.default_rng(0).uniform(-bounds, bounds, (60_000, order))
    stable, prior = np.abs(roots(box)).max(axis=1) < 1, priors.UniformStable()
    np.testing.assert_array_equal(density(prior, box) > 0, stable)
    assert_mean(density(prior, box) * np.prod(2 * bounds), 1, precision=0.07)
    volume = [2, 4, 16 / 3, 64 / 9][order - 1]
    np.testing.assert_allclose(density(prior, box[stable]), 1 / volume)
    assert stats.ks_2samp(box[stable], prior.sample(order, 5000)).pvalue.min() > 1e-4


@pytest.mark.parametrize("weights", [(1, 2), (1, 14), (1, 78, 96)])
def test_numbers_of_complex_pairs_under_the_uniform_stable_prior(weights):
    order = {2: 2, 14: 3, 78: 4}[weights[1]]
    pairs = (roots(priors.UniformStable().sample(order, 40_000)).imag > 0).sum(axis=1)
    expected = 40_000 * np.array(weights) / sum(weights)
    assert stats.chisquare(np.bincount(pairs), expected).pvalue > 1e-4


@every_prior
@every_order
def test_the_density_integrates_to_one(prior, order):
    # Importance sampling. The proposal draws poles, so it has the same spikes at repeated
    # roots; its density comes from a numerical Jacobian and owes nothing to the library.
    rng, count, total, variance = np.random.default_rng(order), 6000, 0.0, 0.0
    for pairs in range(order // 2 + 1):
        real = order - 2 * pairs
        points = np.hstack(
            [
                np.sort(rng.uniform(-1, 1, (count, real))),
                np.sqrt(rng.random((count, pairs))),
                np.sort(rng.uniform(0, np.pi, (count, pairs))),
            ]
        )
        proposal = special.factorial(real) / 2**real * special.factorial(pairs) / np.pi**pairs
        proposal *= np.prod(2 * points[:, real : real + pairs], axis=1)
        jacobian = np.stack([vieta(points + 1e-20j * e, real).imag for e in np.eye(order)], -1)
        weights = density(prior, vieta(points, real)) * abs(np.linalg.det(jacobian / 1e-20))
        total += np.mean(weights / proposal)
        variance += np.var(weights / proposal) / count
    assert variance < 0.15**2 and abs(total - 1) < 4.5 * np.sqrt(variance) + 1e-6


def vieta(points, real):
    """Coefficients from rows of real poles, then radii, then angles."""
    radii, angles = np.split(points[:, real:], 2, axis=1)
    factors = [(-pole, 1) for pole in points[:, :real].T]
    factors += [(r**2, -2 * r * np.cos(t), 1) for r, t in zip(radii.T, angles.T, strict=True)]
    product = np.eye(points.shape[1] + 1)[:, :1] + 0 * points[:, 0]
    for factor in factors:
        product = sum(term * np.roll(product, k, axis=0) for k, term in enumerate(factor))
    return product[:-1].T


@every_prior
@every_order
def test_no_mass_on_unstable_coefficients(prior, order):
    a = np.random.default_rng(0).normal(size=(300, order)) * 1.5
    unstable = np.vstack([a[np.abs(roots(a)).max(axis=1) > 1], -np.eye(order)[:1]])
    unstable = unstable[: None if order < 3 else -1]  # rounding moves the roots of z³ - 1
    assert len(unstable) > 50 and np.all(np.asarray(prior.log_density(unstable)) == -np.inf)


@pytest.mark.parametrize(
    ("name", "poles"),
    [
        ("real", [0.5j, -0.5j]),
        ("restricted", [0.5, 0.95]),
        ("restricted", [0.5, -0.1]),
        ("polar", [0.2, 0.4]),
        ("sector", [0.3j, -0.3j]),
        ("sector", [-0.7 + 0.1j, -0.7 - 0.1j]),
        ("sector", [0.7j, -0.7j, 0.95]),
        ("time constants", [-0.5]),
        ("time constants", [0.0]),
        ("time constants", [0.99]),
        ("damping", [0.99j, -0.99j]),
        ("damping", [0.0, 0.0]),
    ],
)
def test_no_mass_on_stable_poles_outside_the_range(name, poles):
    assert STABLE[name].log_density(coefficients(*poles)) == -np.inf


def test_closed_forms_at_order_two():
    real, paired = coefficients(0.2, 0.7), coefficients(0.3 + 0.4j, 0.3 - 0.4j)
    np.testing.assert_allclose(density(priors.RealPoles(), real), 2 / (4 * 0.5))
    np.testing.assert_allclose(density(priors.Polar(), paired), 1 / (2 * np.pi * 0.4))
    mixture = priors.Mixture({2: 1, 0: 3})
    np.testing.assert_allclose(density(mixture, [real, paired]), [0.25, 0.75 / (0.8 * np.pi)])
    assert_mean(1.0 * (roots(mixture.sample(2, 5000)).imag[:, 0] == 0), 0.25, precision=0.01)


def sites_of(prior, order):
    sites = {}

    def draw(name, distribution):
        sites[name] = distribution
        return np.full(distribution.shape(), 0.5)

    jax.eval_shape(lambda: prior.draw_coefficients(draw, "a", order))
    return sites


def push_forward(prior, order, z):
    """Coefficients at the sampler's coordinates ``z``, and the log density that they inherit."""

    def read(z):
        used, terms = [0], []

        def draw(name, distribution):
            free = z[used[0] : used[0] + distribution.shape()[0]]
            bijection = biject_to(distribution.support)
            value = bijection(free)
            terms.extend(
                [distribution.log_prob(value), bijection.log_abs_det_jacobian(free, value)]
            )
            used[0] += len(free)
            return value

        a = prior.draw_coefficients(draw, "a", order)
        return a, (a, sum(term.sum() for term in terms))

    with jax.numpy_rank_promotion("allow"):
        jacobian, (a, log_density) = jax.jit(jax.vmap(jax.jacfwd(read, has_aux=True)))(z)
    return np.asarray(a), np.asarray(log_density) - np.linalg.slogdet(np.asarray(jacobian))[1]


@pytest.mark.parametrize(
    ("prior", "order"),
    [
        (STABLE["stable"], 1),
        (STABLE["stable"], 4),
        (STABLE["real"], 2),
        (STABLE["restricted"], 4),
        (STABLE["polar"], 1),
        (STABLE["polar"], 4),
        (STABLE["sector"], 3),
        (SLOW, 3),
        (RINGING, 3),
        (priors.Mixture({2: 1}, SLOW, RINGING), 4),
        (priors.Coefficients(dist.Uniform(-1.0, np.array([1.0, 3.0]))), 2),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, priors.PolePrior) else value,
)
def test_the_samplers_coordinates_give_the_density_and_can_be_located(prior, order):
    z = np.random.default_rng(0).uniform(-1.5, 1.5, (20, order))
    a, inherited = push_forward(prior, order, z)
    np.testing.assert_allclose(prior.log_density(a), inherited, atol=1e-7)
    # A left inverse also shows that no two points of the coordinates are one system.
    sites = sites_of(prior, order)
    located = [np.concatenate([prior.locate_sites("a", row)[name] for name in sites]) for row in a]
    np.testing.assert_allclose(located, z, atol=1e-6)


@every_prior
@pytest.mark.parametrize(
    "poles", [[0.5, 0.5, -0.9, 0.0], [0.999j, -0.999j, 0.6 + 0.1j, 0.6 - 0.1j], [0.1, 0.2, 0.3]]
)
def test_any_stable_guess_gives_a_finite_start(prior, poles):
    for _, part in prior._components(len(poles)):
        start = np.concatenate(list(part.locate_sites("a", coefficients(*poles)).values()))
        assert start.shape == (len(poles),) and np.isfinite(start).all()


def test_the_density_under_jit_and_grad():
    prior, step = STABLE["physical mixture"], 1e-6 * np.eye(3)
    both = jax.jit(jax.vmap(jax.value_and_grad(prior.log_density)))
    a = np.array([coefficients(0.2, 0.5, 0.8), coefficients(0.5, 0.4 + 0.5j, 0.4 - 0.5j)])
    values, gradients = map(np.asarray, both(a))
    up, down = (np.asarray(prior.log_density(a[:, None] + h)) for h in (step, -step))
    assert np.isfinite(values).all()
    np.testing.assert_allclose(values, prior.log_density(a))
    np.testing.assert_allclose(gradients, (up - down) / 2e-6, rtol=1e-5)
    traced = jax.jit(priors.UniformStable().log_density)(jnp.array([[0.5, 0.0], [0.5, 1.6]]))
    np.testing.assert_allclose(traced, [-np.log(4), -np.inf])


def test_independent_coefficients():
    prior = priors.Coefficients(dist.Normal(np.array([0.0, 1.0]), 0.5))
    a, law = prior.sample(2, 2000), stats.norm([0, 1], 0.5)
    assert_uniform(law.cdf(a), 0, 1)
    np.testing.assert_allclose(prior.log_density(a), law.logpdf(a).sum(axis=1))
    boxed = priors.Coefficients(dist.Uniform(-1.0, 1.0))
    np.testing.assert_allclose(boxed.log_density([[0, 0.5], [0, 1.5]]), [-np.log(4), -np.inf])


def test_fit_fills_in_the_sampling_interval():
    vague = priors.Mixture(None, priors.TimeConstants(0.1, 2), priors.Damping((0.1, 0.8), (1, 12)))
    assert vague.in_steps_of(0.2) == STABLE["physical mixture"]
    with pytest.raises(ValueError, match="prior has dt=0.2, but the data have dt=1"):
        SLOW.in_steps_of(1.0)
    with pytest.raises(ValueError, match="Nyquist"):
        vague.in_steps_of(1.0)


@pytest.mark.parametrize(
    "prior",
    [
        priors.TimeConstants(1, 10),
        priors.Damping((0.1, 0.5), (0.1, 1)),
        priors.Mixture(real=priors.TimeConstants(1, 10)),
    ],
)
def test_time_is_never_taken_to_be_in_samples(prior):
    for use in (
        lambda: prior.sample(2, 5),
        lambda: prior.log_density([0.1, 0.1]),
        lambda: lti.CanonicalModel(2, prior=prior),
    ):
        with pytest.raises(ValueError, match="needs dt"):
            use()


def test_a_mixture_keeps_its_own_weights():
    weights = {2: 1, 0: 0}
    prior = priors.Mixture(weights)
    weights[0] = -1
    assert not roots(prior.sample(2, 50)).imag.any() and prior.weights == {2: 1, 0: 0}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: priors.RealPoles(0.5, 0.2), "low and high must be two increasing"),
        (lambda: priors.RealPoles(0, 1.1), "between -1 and 1"),
        (lambda: priors.RealPoles(np.nan, 1), "low and high"),
        (lambda: priors.RealPoles("0", 1), "low and high"),
        (lambda: priors.RealPoles((0, 0.9)), "low and high"),
        (lambda: priors.Polar(0.9), "radius must be two"),
        (lambda: priors.Polar(np.array(0.9)), "radius must be two"),
        (lambda: priors.Polar(angle=(0, 90)), "angle must be two"),
        (lambda: priors.TimeConstants(0, 1), "shortest must be a positive"),
        (lambda: priors.TimeConstants(1, np.inf), "shortest and longest"),
        (lambda: priors.TimeConstants(1, 2, dt=0), "dt must be a positive"),
        (lambda: priors.Damping((0.5, 1.5), (1, 2)), "ratio must be"),
        (lambda: priors.Damping((0.1, 0.5), (0, 2)), "lowest frequency"),
        (lambda: priors.Damping((0.1, 0.5), (1, 4), dt=1), "Nyquist"),
        (lambda: priors.Mixture([1, 2]), "weights must map"),
        (lambda: priors.Mixture({}), "not all zero"),
        (lambda: priors.Mixture({0: -1, 2: 2}), "non-negative"),
        (lambda: priors.Mixture({0: np.nan}), "weights must be finite"),
        (lambda: priors.Mixture({0.5: 1}), "number of real poles"),
        (lambda: priors.Mixture({1: 1}).sample(2, 1), r"one of \[0, 2\]"),
        (lambda: priors.Mixture(real=priors.Polar()), "real must be"),
        (lambda: priors.Mixture(pairs=priors.RealPoles()), "pairs must be"),
        (lambda: priors.Coefficients(1.0), "NumPyro distribution"),
        (lambda: priors.Coefficients(dist.Normal(np.zeros(2))).log_density([0]), "batch of 1"),
        (lambda: priors.Hierarchical(dist.Normal()), "below zero"),
        (lambda: priors.Hierarchical(dist.HalfNormal(np.ones(2))), "one number"),
        (lambda: priors.Polar().sample(0, 1), "order must be at least 1"),
        (lambda: priors.Polar().sample(10**6, 1), "order must be at most"),
        (lambda: priors.Polar().sample(2, 1.5), "count must be an integer"),
        (lambda: priors.Polar().sample(2, 1, seed=None), "seed must be"),
        (lambda: priors.Polar().log_density(0.5), "a must have shape"),
        (lambda: priors.Polar().log_density([]), "a must have shape"),
        (lambda: priors.Polar().log_density([0.5, np.nan]), "a must be finite"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
