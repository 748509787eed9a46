"""The evidence of a model from its posterior draws, by bridge sampling."""

import numpy as np
from scipy import special

from lti_core._base.convergence import bulk_ess
from lti_core._inference.target import Target


def bridge_log_evidence(
    target: Target, z: np.ndarray, lp: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """``log p(y)`` and its standard error, from draws ``(chain, draw, size)`` and their ``lp``.

    The first half of each chain shapes a Gaussian; Meng and Wong's optimal bridge then joins
    it to the second half.
    """
    half = z.shape[1] // 2
    shaping, kept = (part.reshape(-1, target.size) for part in (z[:, :half], z[:, half:]))
    centre = shaping.mean(axis=0)
    root = np.linalg.qr((shaping - centre) / np.sqrt(len(shaping) - 1)).R.T

    def log_gaussian(points: np.ndarray) -> np.ndarray:
        squares = np.sum(np.linalg.solve(root, (points - centre).T) ** 2, axis=0)
        return -(squares + target.size * np.log(2 * np.pi)) / 2 - np.linalg.slogdet(root)[1]

    proposals = centre + rng.normal(size=kept.shape) @ root.T
    proposed = np.nan_to_num(sum(target.log_densities(proposals)), nan=-np.inf)
    at_proposals = proposed - log_gaussian(proposals)
    at_draws = lp[:, half:].ravel() - log_gaussian(kept)
    estimate = float(np.median(at_draws))
    for _ in range(200):
        above, below = special.expit(at_proposals - estimate), special.expit(estimate - at_draws)
        estimate += np.log(max(above.mean(), 1e-300) / below.mean())
    variance = above.var() / max(above.mean(), 1e-150) ** 2 / len(above)
    variance += below.var() / below.mean() ** 2 / max(bulk_ess(below.reshape(len(z), -1)), 1.0)
    return float(estimate), float(np.sqrt(variance))
