"""`fit` by its default sampler: the same posterior as NUTS and quadrature, where they work."""

import _thread
import functools
import signal as signals
import threading
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, special, stats

import lti_core as lti
from lti_core._base import progress
from lti_core._base.convergence import bulk_ess, r_hat, tail_ess

U, E, OTHER = np.random.default_rng(0).normal(size=(3, 200))
A = [1, -1.4, 0.58]
Y = signal.lfilter([0, 1, 0.5], A, U) + signal.lfilter([1, -0.5, 0.2], A, 0.3 * E)
FIRST = signal.lfilter([0, 1], [1, -0.7], U) + signal.lfilter([1, -0.2], [1, -0.7], 0.5 * E)
SECOND = signal.lfilter([0, 1], [1, 0.5], U) + signal.lfilter([1], [1, 0.5], 0.4 * OTHER + 0.2 * E)
CASES = {
    "one output": (Y, 2, {}),
    "two outputs": (np.c_[FIRST, SECOND], 2, {"initial": "rest", "rest_input": 0}),
    "gaps": (np.where(np.arange(200) % 7 == 3, np.nan, FIRST), 1, {}),
    "pole prior": (Y, 2, {"prior": lti.priors.Polar((0.5, 0.77)), "noise": "output-error"}),
}


def fit(u, y, order, **options):
    with warnings.catch_warnings(action="ignore", category=lti.FitWarning):
        return lti.fit(u, y, order, **{"progress": False} | options)


@functools.cache
def fitted(case, method="auto"):
    y, order, options = CASES[case]
    return fit(U, y, order, method=method, **options)


def columns(posterior, arrays):
    """``(chain, draw, number)``."""
    return posterior.by_chain(np.hstack([np.reshape(a, (len(posterior), -1)) for a in arrays]))


def assert_converged(posterior):
    draws = columns(posterior, posterior.parameters.values())
    assert r_hat(draws).max() <= 1.01
    assert min(bulk_ess(draws).min(), tail_ess(draws).min()) >= 400
    assert not [p for p in posterior.diagnostics.problems if "chains" in p or "divergence" in p]


def shares_below(draws, limits):
    """The share of the draws below each limit, and its squared standard error."""
    below = 1.0 * (draws < limits)
    share = below.mean(axis=(0, 1))
    return share, share * (1 - share) / bulk_ess(below)


@pytest.mark.parametrize("case", CASES)
def test_the_ensemble_agrees_with_nuts(case):
    both = ours, theirs = fitted(case), fitted(case, "nuts")
    assert_converged(ours)
    assert theirs.diagnostics.r_hat <= 1.01
    # Only the ensemble has no momentum, which shows that two samplers are being compared.
    assert ["energy" not in p.statistics for p in both] == [True, False]
    shared = [{name: p.statistics[name] for name in ours.statistics} for p in both]
    parts = [(p.parameters, own, vars(p.systems)) for p, own in zip(both, shared, strict=True)]
    for one, other in zip(*parts, strict=True):
        assert {k: (v.shape, v.dtype) for k, v in one.items()} == {
            k: (v.shape, v.dtype) for k, v in other.items()
        }
    assert list(ours.parameters) == list(theirs.parameters)
    one, other = (
        columns(p, jax.tree.leaves((p.parameters, p.systems, p.statistics["log_likelihood"])))
        for p in both
    )
    fixed = np.ptp(other, axis=(0, 1)) < 1e-12
    assert_allclose(one[..., fixed], other[..., fixed], atol=1e-12)
    one, other = one[..., ~fixed], other[..., ~fixed]
    for limits in np.quantile(np.vstack([one, other]), [0.1, 0.5, 0.9], axis=(0, 1)):
        (first, error), (second, other_error) = (shares_below(d, limits) for d in (one, other))
        assert (abs(first - second) < 4.5 * np.sqrt(error + other_error)).all()


def test_the_log_likelihood_of_a_draw_is_the_sum_over_its_innovations():
    posterior = fitted("one output")
    for k in (0, 1234, -1):
        draw = {name: values[k] for name, values in posterior.parameters.items()}
        a, c = (np.r_[1, draw[name][::-1]] for name in "ac")
        drive, start = U - posterior.input_level, draw["x0"][0, ::-1]
        mean = draw["offset"] + signal.lfilter(np.r_[0, draw["b"][::-1]], a, drive, zi=start)[0]
        expected = stats.norm.logpdf(signal.lfilter(a, c, Y - mean), 0, draw["Gamma_scale"]).sum()
        assert posterior.statistics["log_likelihood"][k] == pytest.approx(expected, rel=1e-8)


def test_the_log_likelihood_of_two_outputs_is_that_of_the_drawn_system():
    posterior = fitted("two outputs")
    for k in (0, -1):
        fields = {name: value[k] for name, value in vars(posterior.systems).items()}
        system, offset = lti.StateSpace(**fields | {"P0": 0.0}), posterior.parameters["offset"][k]
        expected = float(lti.log_likelihood(system, U, CASES["two outputs"][0] - offset))
        assert posterior.statistics["log_likelihood"][k] == pytest.approx(expected, rel=1e-8)


def test_order_one_equals_quadrature():
    # So short a record that the priors matter, and both polynomials meet their walls.
    u, y = U[:15], FIRST[:15]
    posterior, (u, y) = fit(u, y, 1), ((s - s.mean()) / s.std() for s in (u, y))
    edges, log_edges = np.linspace(-1, 1, 81), np.linspace(-3, 1, 81)
    grid, sigmas = (edges[1:] + edges[:-1]) / 2, np.exp((log_edges[1:] + log_edges[:-1]) / 2)
    log_joint = np.empty((80, 80, 80))
    for i, j in np.ndindex(80, 80):
        a, c = [1, grid[i]], [1, grid[j]]
        X = np.c_[2 * signal.lfilter([0, 1], a, u), np.full(15, 5), 10 * (-a[1]) ** np.arange(15)]
        white = signal.lfilter(a, c, np.c_[X, y], axis=0)
        sizes, vectors = np.linalg.eigh(white[:, :3] @ white[:, :3].T)
        variances = sizes + sigmas[:, None] ** 2
        log_joint[i, j] = (
            -np.sum((white[:, 3] @ vectors) ** 2 / variances + np.log(variances), 1) / 2
        )
    weights = special.softmax(log_joint - sigmas**2 / 2 + np.log(sigmas))
    scale = posterior.parameters["Gamma_scale"] / FIRST[:15].std()
    draws = posterior.parameters["a"], posterior.parameters["c"], np.log(scale)
    for axis, (values, limits) in enumerate(zip(draws, (edges, edges, log_edges), strict=True)):
        exact = np.cumsum(np.moveaxis(weights, axis, 0).sum(axis=(1, 2)))
        at = np.searchsorted(exact, [0.05, 0.25, 0.5, 0.75, 0.85])
        found, variance = shares_below(posterior.by_chain(values), limits[at + 1])
        assert (abs(found - exact[at]) < 4 * np.sqrt(variance)).all()


def test_order_six_for_order_two_converges_on_the_true_response():
    posterior = fit(U, Y, 6)
    assert_converged(posterior)
    markov = posterior.markov_parameters(10)[:, 1:, 0, 0]
    truth = signal.lfilter([0, 1, 0.5], A, np.eye(10)[0])[1:]
    assert (abs(markov.mean(axis=0) - truth) < 4 * markov.std(axis=0)).all()
    assert markov.std(axis=0).max() < 0.15


def test_two_pairs_at_one_angle_converge_under_polar():
    poles = np.outer([0.9, 0.6], np.exp([0.8j, -0.8j]))
    a = np.poly(poles.ravel()).real
    posterior = fit(U, signal.lfilter([0, 1, 0.5], a, U) + 0.2 * E, 4, prior=lti.priors.Polar())
    assert_converged(posterior)
    draws = posterior.parameters["a"]
    assert (abs(draws.mean(axis=0) - a[:0:-1]) < 4 * draws.std(axis=0)).all()
    assert draws.std(axis=0).max() < 0.2 and (posterior.poles().imag != 0).all()


@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_a_spent_budget_stops_the_sampler_and_is_reported(method):
    with pytest.warns(lti.FitWarning, match=r"budget\s+of\s+1e-06\s+seconds"):
        posterior = lti.fit(U, Y, 2, method=method, max_seconds=1e-6, progress=False)
    assert "larger max_seconds" in " ".join(posterior.diagnostics.problems)
    assert len(posterior) == 4000 and posterior.gradients < fitted("one output", method).gradients
    assert all(np.isfinite(values).all() for values in posterior.parameters.values())


def test_a_budget_that_suffices_changes_nothing_nor_does_the_core_count(monkeypatch):
    expected = fitted("one output")
    for cores in (1, 5):
        monkeypatch.setattr(progress, "core_count", lambda cores=cores: cores)
        found = fit(U, Y, 2, max_seconds=np.inf)
        for name in ("parameters", "statistics"):
            jax.tree.map(assert_array_equal, getattr(found, name), getattr(expected, name))
        assert found.diagnostics == expected.diagnostics


@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_ctrl_c_ends_the_run_and_its_threads(method, monkeypatch, request):
    tick, result = progress.Clock.tick, progress._result
    once, caller_waits, went_on = threading.Lock(), threading.Event(), []

    def awaited(future):
        caller_waits.set()
        value = result(future)
        caller_waits.clear()
        return value

    def interrupting(clock, evaluations=0):
        if threading.current_thread() is threading.main_thread() or clock.evaluations <= 500:
            return tick(clock, evaluations)
        if once.acquire(blocking=False):
            assert caller_waits.wait(timeout=60)
            # Unlike most signals, this one does not wake a thread that is waiting.
            _thread.interrupt_main()
        # No job ends meanwhile, so the caller must notice while it waits for them.
        clock._stopped.wait(timeout=0 if went_on else 60)
        went_on.append(tick(clock, evaluations))
        return went_on[-1]

    monkeypatch.setattr(progress.Clock, "tick", interrupting)
    monkeypatch.setattr(progress, "_result", awaited)
    before = set(threading.enumerate())
    # A process in the background starts with the signal ignored.
    handler = signals.signal(signals.SIGINT, signals.default_int_handler)
    request.addfinalizer(lambda: signals.signal(signals.SIGINT, handler))
    with pytest.raises(KeyboardInterrupt):
        fit(U, Y, 2, method=method, draws=50_000)
    # The progress bar keeps one idle daemon for the whole process.
    assert [t for t in set(threading.enumerate()) - before if not t.daemon] == []
    assert not went_on


@pytest.mark.parametrize("shown", [True, False])
def test_progress_shows_the_work_and_the_budget_unless_declined(shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_PROGRESS", 0)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    fit(U, FIRST, 1, progress=shown, max_seconds=600)
    out, err = capsys.readouterr()
    assert not out and ("evaluations in" in err and "of at most 10:00" in err if shown else not err)


@pytest.mark.parametrize(("chains", "draws"), [(1, 10), (3, 333), (7, 50)])
def test_any_number_of_chains_and_draws_is_delivered(chains, draws):
    posterior = fit(U, FIRST, 1, chains=chains, draws=draws)
    for values in (*posterior.parameters.values(), *posterior.statistics.values()):
        assert posterior.by_chain(values).shape[:2] == (chains, draws)
    assert len(np.unique(posterior.parameters["b"])) == chains * draws


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_draws_survive_a_file_and_arviz_finds_them_converged(tmp_path):
    import arviz as az

    for posterior in (fit(U, Y, 2, max_seconds=1e-6), fitted("two outputs")):
        posterior.save(path := tmp_path / f"{len(posterior.parameters)}-{posterior.gradients}.nc")
        loaded = lti.load(path)
        for name in ("parameters", "statistics", "systems"):
            jax.tree.map(assert_array_equal, getattr(loaded, name), getattr(posterior, name))
        assert loaded.diagnostics == posterior.diagnostics
    data = loaded.to_arviz()
    assert_array_equal(data.posterior["K"], posterior.by_chain(posterior.parameters["K"]))
    assert set(data.sample_stats) == {"lp", "acceptance_rate", "total_log_likelihood"}
    worst = az.rhat(data, var_names=list(posterior.parameters)).to_array().max()
    assert float(worst) == pytest.approx(posterior.diagnostics.r_hat, abs=1e-6)
