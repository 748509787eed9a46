"""An effect that is not proportional to its input, as a valve's: a term in the input's square."""

from collections.abc import Sequence

import numpy as np

from lti_core._base.arguments import Records
from lti_core._base.regression import residual
from lti_core._lab.averaging.results.disturbance import predicted
from lti_core._lab.averaging.results.draws import OutputDraws, opening_level

# In standard errors, and as the share by which the slope changes from the middle to either end.
_CLEAR, _MATERIAL = 5.0, 0.1
# A real curve is no parabola, so its weight is uncertain by at least this share.
_SHAPE_ERROR = 0.25


def squares(records: Sequence[tuple[np.ndarray, np.ndarray]], u: np.ndarray) -> np.ndarray:
    """Each input's square, less its straight line over the fitted inputs; constant beyond them.

    It is scaled so that, with weight 1, it changes the slope by 1 from the middle to either end.
    """
    fitted, found = np.vstack([own for own, _ in records]), np.zeros(u.shape)
    for i in np.flatnonzero(np.ptp(fitted, axis=0)):
        middle, half = (fitted[:, i].max() + fitted[:, i].min()) / 2, np.ptp(fitted[:, i]) / 2
        x, new = ((own[:, i] - middle) / half for own in (fitted, u))
        new = np.clip(new, -1, 1)
        found[:, i] = half / 2 * (new**2 - np.polyval(np.polyfit(x, x**2, 1), new))
    return found


def response(
    draws: OutputDraws, weights: np.ndarray, z: np.ndarray, before: np.ndarray, causal: bool = False
) -> np.ndarray:
    """``(draws, T)``: what the squares ``z`` add to the output, with these weights."""
    scaled = {"B": draws.B * weights[:, None], "D": draws.D * weights, "rate": draws.rate * weights}
    bent = draws._replace(**scaled, level=0 * draws.level, bias=0 * draws.bias)
    return bent.simulate(z, before, causal)


def curvature(
    records: Records, draw: OutputDraws, errors: list[np.ndarray], count: int
) -> np.ndarray:
    """``(count, d_u)`` weights of the squares, by a score test on one draw's innovations.

    They are zero for an input whose curve is not both clear and material.
    """
    k = max(range(len(records)), key=lambda k: len(errors[k]))
    u, seen = records[k][0], np.isfinite(errors[k])
    z, found, rng = squares(records, u), np.zeros((count, u.shape[1])), np.random.default_rng(0)

    for i in np.flatnonzero(np.ptp(z, axis=0) > 1e-6 * np.ptp(u, axis=0)).tolist():
        # The linear model could have moved its gain and its level instead.
        only = np.eye(u.shape[1])[[i]]
        effects = np.vstack([response(draw, only, x, opening_level(x)) for x in (z, u, 1 + 0 * u)])
        means, variances = predicted(draw.take([0, 0, 0]), np.where(seen, effects, np.nan))
        white = ((effects - means) / np.sqrt(variances)).T[seen]
        column = residual(white[:, 0], white[:, 1:])
        error = 1 / np.linalg.norm(column)
        weight = column @ errors[k][seen] * error**2
        if abs(weight) > max(_CLEAR * error, _MATERIAL):
            found[:, i] = rng.normal(weight, np.hypot(error, _SHAPE_ERROR * weight), count)
    return found
