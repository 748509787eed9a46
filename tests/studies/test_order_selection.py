import numpy as np
import pytest
from scipy import optimize, stats

from lti_studies import order_selection, tables


@pytest.mark.parametrize("initial", ["rest", "unknown"])
def test_maximum_likelihood_equals_a_direct_search_over_a_state_recursion(initial):
    u, y = order_selection.record(1, 100)

    def innovations(theta):
        pole, b, gain, offset, *start = theta
        x, errors = sum(start), []
        for u_t, y_t in zip(u, y, strict=True):
            errors.append(y_t - x - offset)
            x = pole * x + b * u_t + gain * errors[-1]
        return errors

    errors = optimize.least_squares(innovations, np.full(4 + (initial == "unknown"), 0.1)).fun
    expected = stats.norm.logpdf(errors, 0, np.sqrt(np.mean(errors**2))).sum()
    found, _ = order_selection.maximum_likelihood(u, y, [np.zeros((2, 1))], initial)
    assert found == pytest.approx(expected, abs=0.01)


def test_a_fresh_row_agrees_with_the_stored_one():
    old = tables.load("order_selection").query("system == 1 and T == 200").iloc[0]
    new = order_selection.fit(0, system=1, T=200, particles=1000, replicates=2)
    assert set(new) <= set(old.index)
    for order in order_selection.ORDERS:
        error = np.hypot(new[f"error_{order}"], old[f"error_{order}"])
        assert abs(new[f"default_{order}"] - old[f"default_{order}"]) < 5 * error
    # At the true order the posterior is one hill: the weights are even, and the peak is unique.
    for name in order_selection.PRIORS:
        shifts = [row[f"{name}_2"] - row["default_2"] for row in (new, old)]
        assert shifts[0] == pytest.approx(shifts[1], abs=0.1)
    assert new["likelihood_rest_2"] == pytest.approx(old["likelihood_rest_2"], abs=0.01)


def test_stored_table_is_the_whole_plan_and_no_likelihood_falls_with_the_order():
    table, study = tables.load("order_selection"), order_selection.STUDY
    jobs = study.jobs("paper")
    assert list(table["id"]) == [job.id for job in jobs]
    assert list(table["settings"]) == [study.stamp(job) for job in jobs]
    for initial in ("rest", "unknown"):
        likelihoods = table.filter(like=f"likelihood_{initial}_").to_numpy()
        assert likelihoods.shape == (len(jobs), 3) and (np.diff(likelihoods) > -1e-3).all()
