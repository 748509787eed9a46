"""The prior of ``identify``: one table of all its numbers, and the laws of poles and delays.

Times are in samples and signals have unit spread. A *size* is the prior standard deviation of some
regression weights, in the unit τ. Each parameter is the quantile of its law at a uniform ``p``.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np


class Law(NamedTuple):
    """A distribution given by some quantiles, and log-uniform (or uniform) between them."""

    quantiles: dict[float, float]
    logarithmic: bool = True

    def at(self, p: np.ndarray) -> np.ndarray:
        levels, values = list(self.quantiles), list(self.quantiles.values())
        if self.logarithmic:
            return np.exp(np.interp(p, levels, np.log(values)))
        return np.interp(p, levels, values)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """The inverse of ``at``, constant beyond the range."""
        levels, values = list(self.quantiles), list(self.quantiles.values())
        if self.logarithmic:
            return np.interp(np.log(x), np.log(values), levels)
        return np.interp(x, values, levels)

    @property
    def begins(self) -> float:
        """Below this ``p``, the law does not apply."""
        return min(self.quantiles)


# fmt: off
def table(T: int) -> dict[str, list[tuple[str, Any, str]]]:
    """Under each heading: names, values and reasons, for a longest record of ``T`` samples."""
    return {
        "Poles": [
            ("highest order", 10, "Beyond it, a record seldom tells the poles apart."),
            ("weight per pole", 0.6, "Lower orders are more probable."),
            ("weight per pair", 2.0, "A resonance is one mode, and should cost about one pole."),
            ("weight of order 0", 0.1, "Few plants are a pure gain."),
            ("P(integrator)", 0.1, "Levels and positions integrate, but most outputs settle."),
            ("fast real pole", Law({0: -0.999, 0.1: 0, 0.2: np.exp(-2)}, logarithmic=False),
                "A fifth of the real poles are negative, or too fast for a time constant."),
            ("time constant", Law({0.2: 0.5, 0.9: T / 3, 1: 3 * T}),
                "The others have no preferred scale, but most settle within the record."),
            ("natural frequency", Law({0: 1 / T, 0.7: 0.5, 1: 3.3}),
                "In radians per sample, from the record's length to just past Nyquist."),
            ("damping ratio", Law({0: 1e-5, 0.05: 3e-3, 0.3: 0.05, 0.75: 0.3, 0.92: 0.9, 1: 2}),
                "Most pairs oscillate. Above 1 a pair is real, so that pairs can split."),
            ("least decay", 0.02 / T, "Added to a pair's rate of decay, to keep it stable."),
            ("P(unstable)", 0.03, "One or two poles grow. Few such plants get logged."),
            ("growth rate", Law({0: 0.5 / T, 1: 0.7}),
                "From barely visible in the record to a doubling in each sample."),
        ],
        "Faint modes": [
            ("settling time", T / 3, "A record should show whatever is still moving by then."),
            ("settled share", 0.05, "A mode that keeps more of its size until then is slow."),
            ("hidden share", 0.2, "How far a step response that looks settled may yet move."),
        ],
        "Delay": [
            ("P(no delay)", 0.4, "Many plants respond within a sample."),
            ("longest delay", T // 2, "Half the record must be left to show the response."),
            ("delay shift", 2, "The delay plus this is log-uniform, so short ones are likelier."),
            ("P(whole delay)", 0.5, "A logger delays by whole samples, and a pipe by any time."),
            ("P(feedthrough)", 0.2, "A sampled plant seldom responds in the same sample."),
        ],
        "Gains": [
            ("plant size", Law({0: 0.03 / np.sqrt(T), 0.95: 2, 1: 30}),
                "From undetectable to the whole output; more for a weakly excited plant."),
            ("integrator size", Law({0: 0.1, 1: 10}), "Relative to the summed input's spread."),
            ("P(weak input)", 0.4, "Among several inputs, an idle one should cost no evidence."),
            ("weak input factor", Law({0: 0.003, 1: 1}), "It scales all sizes of that input."),
        ],
        "Unmodelled dynamics": [
            ("P(unmodelled dynamics)", 0.85, "Real plants are not of low order."),
            ("sections", 9, "Each has two basis functions; they span what the poles miss."),
            ("sections, many inputs", 4, "Beyond two inputs, since cost grows with the square."),
            ("relative size", Law({0: 0.003, 0.15: 0.03, 1: 0.7}),
                "Smaller than the plant's size, but seldom negligible."),
            ("taper", Law({0: 0, 0.2: 1, 0.8: 2, 1: 3}, logarithmic=False),
                "The size of section j falls like j to minus this power."),
            ("basis time constant", Law({0: 0.5, 1: max(T / 25, 1)}),
                "The whole basis should die away within the record."),
            ("basis frequency", Law({0.5: 0.05, 1: 3}),
                "Half the bases oscillate (Kautz); the others do not (Laguerre)."),
        ],
        "Noise": [
            ("highest noise order", 4, "Enough for two peaks. A random walk counts as a pole."),
            ("weight per noise pole", 0.5, "Noise is white until the record shows otherwise."),
            ("noise power", Law({0: 0.03, 0.7: 1e3, 1: 1e9}),
                "The variance of a coloured part over the white part's, which may be tiny."),
            ("signal-to-noise ratio", Law({0: 0.3, 1: 3e5}), "From pure noise to exact data."),
            ("variance shape", 2.0, "Of the inverse gamma on τ², for a heavy tail."),
            ("variance rate", 2.0, "It puts τ² near the variance of the output."),
        ],
        "Level and initial state": [
            ("offset size", 100.0, "Effectively flat."),
            ("P(small offset)", 0.5, "Only if the signals may be deviations from rest."),
            ("small offset size", Law({0: 1e-4, 1: 1}), "From negligible to the output's spread."),
            ("P(ramp)", 0.3, "Ambient conditions change. If rare, slow poles would stand in."),
            ("ramp size", Law({0: 0.03, 1: 3}), "The rise over the whole record."),
            ("P(random walk)", 0.3, "Likewise. So a level is as likely to drift as not."),
            ("random walk power", Law({0: 3 / T**2, 0.8: 1, 1: 1e4}),
                "A step's variance over the white noise's, from the least that shows."),
            ("random walk start", T, "Its initial variance in steps, as if it had run as long."),
            ("record level size", 10.0, "With a ramp or an integrator, records differ in level."),
            ("new record reach", 10.0, "How far from the fitted level a new record may begin."),
            ("P(rest at first input)", 0.3, "As in a step test."),
            ("P(rest at zero input)", 0.2, "As when the plant is switched on with the logger."),
            ("P(unknown initial state)", 0.5, "As when a log begins in mid-run."),
            ("transient size", Law({0: 0.1 / np.sqrt(T), 1: 10 * T}),
                "From undetectable to a slow transient that fills the record."),
            ("unstable start size", 3.0, "Of an unstable mode that did not begin at rest."),
        ],
    }
# fmt: on


Prior = dict[str, Any]


@cache
def prior_for(T: int) -> Prior:
    return {name: value for rows in table(T).values() for name, value, _ in rows}


def quantile(law: Any, p: Any) -> Any:
    """``law.at(p)``. Numba has its own, so that those who call it serve compiled code too."""
    return law.at(p)


def real_pole(prior: Any, p: Any) -> Any:
    """The quantile function of a real pole."""
    fast, slow = quantile(prior["fast real pole"], p), quantile(prior["time constant"], p)
    # Where one of the two laws applies, the other stays at the pole at which they meet.
    return fast + np.exp(-1 / slow) - quantile(prior["fast real pole"], 1.0)


def real_cdf(prior: Prior, poles: np.ndarray) -> np.ndarray:
    """The inverse of ``real_pole``, for positive ones."""
    fast, slow = prior["fast real pole"], prior["time constant"]
    p = slow.cdf(-1 / np.log(poles))
    return np.where(p > slow.begins, p, fast.cdf(poles))


def pair_poles(prior: Any, p_frequency: Any, p_damping: Any) -> tuple[Any, Any]:
    """Two poles, from the quantiles of the natural frequency and the damping ratio."""
    frequency = quantile(prior["natural frequency"], p_frequency)
    damping = quantile(prior["damping ratio"], p_damping)
    centre = -damping * frequency - prior["least decay"]
    half = frequency * np.sqrt(damping**2 - 1 + 0j)
    return np.exp(centre + half), np.exp(centre - half)


def pair_cdf(prior: Prior, poles: np.ndarray) -> np.ndarray:
    """The inverse of ``pair_poles``, along the last axis; 0 or 1 where no pair has these poles."""
    rates = -np.log(poles + 0j) - prior["least decay"]
    frequency = np.sqrt(np.abs(rates.prod(axis=-1)))
    damping = np.maximum(rates.real.mean(axis=-1) / frequency, 1e-300)
    both = prior["natural frequency"].cdf(frequency), prior["damping ratio"].cdf(damping)
    return np.stack(both, axis=-1)


def delay_at(prior: Any, p: Any, longest: Any) -> Any:
    """The quantile function of a delay that is not zero."""
    delay = prior["delay shift"] * ((1 + longest / prior["delay shift"]) ** p - 1)
    # The last part of each sample's probability goes to the whole number at its end.
    return delay // 1 + np.minimum(delay % 1 / (1 - prior["P(whole delay)"]), 1.0)


def delay_cdf(prior: Prior, delays: np.ndarray, longest: int) -> np.ndarray:
    """The middle of the range in which ``delay_at`` takes these whole values."""
    shift, chance = prior["delay shift"], prior["P(whole delay)"]
    return np.log((delays + (shift - chance / 2)) / shift) / np.log(1 + longest / shift)
