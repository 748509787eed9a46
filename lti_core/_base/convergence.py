"""Rank-normalised R-hat and effective sample size, for draws of shape ``(chain, draw, ...)``.

They agree with ArviZ, which takes seconds to import and loads a plotting library.
"""

import numpy as np
from scipy import special, stats

from lti_core._base.ppl import effective_sample_size, gelman_rubin


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Chains cut in half, with each draw replaced by the normal quantile of its rank."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = stats.rankdata(halves.reshape(-1, *draws.shape[2:]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The larger of the R-hats for location and for spread; NaN for a constant."""
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    with np.errstate(all="ignore"):
        return np.fmax(*(gelman_rubin(_normal_scores(part)) for part in (draws, folded)))


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """The bulk effective sample size; zero for stuck chains."""
    total = draws.shape[0] * draws.shape[1]
    with np.errstate(all="ignore"):
        size = effective_sample_size(_normal_scores(draws))
    # Strongly alternating chains make the estimate huge or negative; the cap is ArviZ's.
    cap = total * np.log10(total)
    return np.where(np.isnan(size), 0.0, np.where(size < 0, cap, np.minimum(size, cap)))
