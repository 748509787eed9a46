"""Whether anything that a model should have explained is left in its residuals."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from lti_core._likelihood.responses import delayed
from lti_core._results.draws import Draws

_LEVEL = 0.001
_LAGS, _ROWS_A_WEIGHT, _BLOCK = 20, 4, 10_000
# With less noise than this share of its range, an output's residuals are only the draw's own error.
_EXACT = 1e-5


def fitted_rows(posterior: Draws) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each record as the likelihood saw it: the delayed input about its level, and the output."""
    level, delay = posterior.input_level, posterior.delay
    first = 0 if posterior.assumed.at_rest else max(delay)
    return [(delayed(u, delay, level)[first:] - level, y[first:]) for u, y in posterior.records]


def residuals(posterior: Draws, draw: int) -> list[np.ndarray]:
    """One draw's innovations over their standard deviations: ``(rows, d_y)`` for each record."""
    A, B, C, D, Sigma, Gamma, P0, Omega = (
        np.asarray(getattr(posterior.systems, name))[draw]
        for name in ("A", "B", "C", "D", "Sigma", "Gamma", "P0", "Omega")
    )
    M, W, d_y = np.vstack([C, A]), np.block([[Gamma, Omega.T], [Omega, Sigma]]), len(C)
    starts, found = posterior.initial_states, []
    P0 = 0 * P0 if posterior.assumed.at_rest else P0
    for k, (u, y) in enumerate(fitted_rows(posterior)):
        x, P = (np.zeros(len(A)), P0) if starts is None else (starts[draw, k], 0 * P0)
        drives = u @ np.vstack([D, B]).T
        drives[:, :d_y] += posterior.output_level[draw] - np.nan_to_num(y)
        errors, variances = np.empty(y.shape), np.empty(y.shape)
        for t, seen in enumerate((~np.isnan(y)).tolist()):
            # The mean and covariance of (predicted minus measured output, next state).
            mean, joint = M.dot(x) + drives[t], M.dot(P).dot(M.T) + W
            errors[t], variances[t] = mean[:d_y], joint.diagonal()[:d_y]
            for i in range(d_y):
                if seen[i]:
                    slopes = joint[:, i] / joint[i, i]
                    mean, joint = mean - slopes * mean[i], joint - slopes[:, None] * joint[i]
            x, P = mean[d_y:], joint[d_y:, d_y:]
        found.append(np.where(np.isnan(y), np.nan, -errors / np.sqrt(variances)))
    return found


def residual_problems(posterior: Draws) -> list[str]:
    """Regress the best draw's residuals on their own past, and then on the inputs as well.

    The inputs are judged by what they add, so that coloured noise is not blamed on them.
    """
    systems, draw = posterior.systems, int(np.argmax(posterior.statistics["log_likelihood"]))
    noise = np.diag(systems.Gamma[draw] + systems.C[draw] @ systems.Sigma[draw] @ systems.C[draw].T)
    outputs = np.ma.masked_invalid(np.vstack([y for _, y in posterior.records]))
    noisy = np.ma.filled(np.sqrt(noise) > _EXACT * np.ma.ptp(outputs, axis=0), False)
    errors, level = residuals(posterior, draw), _LEVEL / systems.outputs
    coloured, driven = {}, {}
    for j in np.flatnonzero(noisy):
        own = [e[:, j] for e in errors]
        rows = sum(int(np.isfinite(e).sum()) for e in own)
        lags = min(_LAGS, rows // (_ROWS_A_WEIGHT * (1 + systems.inputs)))
        if not lags:
            continue
        moments = _lagged_moments(posterior, own, lags)
        if not np.isfinite(moments).all() or not moments[0, 0]:
            continue
        # Column 0 is the residual; then come its past, a constant, and the inputs.
        none, past, constant, every = (
            _misfit(moments, k) for k in (0, lags, lags + 1, len(moments))
        )
        if share := _explained(none, past, rows, level):
            coloured[int(j)] = share
        if share := _explained(constant, every, rows, level):
            driven[int(j)] = share

    def subject(shares: dict[int, float]) -> str:
        which = f" of output {' and '.join(map(str, shares))}" if systems.outputs > 1 else ""
        return f"The residuals{which}"

    problems = []
    if driven:
        problems.append(
            f"{subject(driven)} are correlated with the input, which predicts "
            f"{_percent(driven)} of their variance, so the model misses part of the response. "
            "Try another delay, a higher order or feedthrough; if none helps, the system may be "
            "nonlinear."
        )
    if coloured:
        white = not np.any(systems.Sigma[draw])
        advice = 'a model of coloured noise (noise="innovations"), or ' if white else ""
        problems.append(
            f"{subject(coloured)} are autocorrelated: their past predicts {_percent(coloured)} "
            f"of their variance, so the intervals cannot be trusted. Try {advice}a higher order, "
            "and look for drift or an input that was left out."
        )
    return problems


def _percent(shares: dict[int, float]) -> str:
    return f"{100 * max(shares.values()):.2g}%" if max(shares.values()) < 0.99 else "nearly all"


def _lagged_moments(posterior: Draws, errors: list[np.ndarray], lags: int) -> np.ndarray:
    """Sums of products of the regression's columns; no lag reaches from one record to another."""
    level, size = posterior.input_level, (1 + posterior.systems.inputs) * lags + 2
    # The window of each input starts before its delay, in case that delay is too long.
    shifts = tuple(max(0, delay - lags // 2) for delay in posterior.delay)
    moments = np.zeros((size, size))
    for (u, _), error in zip(posterior.records, errors, strict=True):
        seen = np.isfinite(error)
        own = sliding_window_view(np.r_[np.zeros(lags), np.where(seen, error, 0.0)], lags + 1)
        inputs = np.pad(delayed(u, shifts, level) - level, ((lags - 1, 0), (0, 0)))
        windows = sliding_window_view(inputs, lags, axis=0)[len(u) - len(error) :]
        times = np.flatnonzero(seen)
        for start in range(0, len(times), _BLOCK):
            t = times[start : start + _BLOCK]
            block = np.column_stack([own[t, ::-1], np.ones(len(t)), windows[t].reshape(len(t), -1)])
            moments += block.T @ block
    return moments


def _misfit(moments: np.ndarray, count: int) -> tuple[float, int]:
    """The share of column 0 that the next ``count`` columns leave unexplained, and their rank."""
    sizes = np.sqrt(np.where(moments.diagonal() > 0, moments.diagonal(), 1.0))
    scaled = (moments / np.outer(sizes, sizes))[: count + 1, : count + 1]
    weights, _, rank, _ = np.linalg.lstsq(scaled[1:, 1:], scaled[1:, 0], rcond=1e-10)
    return max(1 - float(weights @ scaled[1:, 0]), 1e-12), int(rank)


def _explained(
    small: tuple[float, int], large: tuple[float, int], rows: int, level: float
) -> float:
    """The share that the larger regression gains beyond chance; 0 unless an F test is sure."""
    added, left = large[1] - small[1], rows - large[1]
    if (
        added < 1
        or special.fdtrc(added, left, max(small[0] / large[0] - 1, 0) * left / added) >= level
    ):
        return 0.0
    return 1 - large[0] / left / (small[0] / (rows - small[1]))
