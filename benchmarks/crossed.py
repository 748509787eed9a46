"""Seeded records that cross kinds of plant, input and nuisance. Time is in samples."""

from typing import NamedTuple

import numpy as np
from scipy import signal

PLANTS = ["lags", "inverse response", "resonant", "integrating", "unstable"]
INPUTS = ["random", "steps", "one step", "pulse", "periodic", "sweep", "correlated"]
INPUTS += ["loop, set point", "loop, none"]
NUISANCES = ("offset", "mid-run", "colour", "drift", "rounding", "outliers")
_EARLIER, _NUISANCE_CHANCE, _NOISE_POLE = 150, 0.3, 0.85
# In standard deviations of the noise, how far a ramp and a random walk move in a record.
_RAMP, _WALK = 5, 2


class Plant(NamedTuple):
    """``gain exp(-dead_time s) numerator(s) / denominator(s)``."""

    gain: float
    numerator: np.ndarray
    denominator: np.ndarray
    dead_time: float
    """A whole or a half number."""

    @property
    def integrates(self) -> bool:
        return not self.denominator[-1]

    def sampled(self) -> tuple[np.ndarray, np.ndarray]:
        """The filter from a held input, by sampling twice as fast and keeping every other value."""
        b, a, _ = signal.cont2discrete((self.gain * self.numerator, self.denominator), 0.5)
        b = np.convolve(np.r_[np.zeros(int(2 * self.dead_time)), b[0]], [1, 1])
        mirrored = a * (-1) ** np.arange(len(a))
        return np.convolve(b, mirrored)[::2], np.convolve(a, mirrored)[::2]

    def response(self, u: np.ndarray) -> np.ndarray:
        return signal.lfilter(*self.sampled(), u)

    def is_stabilised_by(self, b: np.ndarray, a: np.ndarray) -> bool:
        """By the filter ``b / a`` from the error to the input."""
        top, bottom = map(np.convolve, self.sampled(), (b, a))
        return bool(np.abs(np.roots(np.polyadd(top[::-1], bottom[::-1])[::-1])).max() < 1)


class Crossed(NamedTuple):
    kinds: tuple[str, str]
    nuisances: list[str]
    plant: Plant
    """From the first input."""
    u: np.ndarray
    y: np.ndarray
    determined: bool
    """Whether the record determines the gain; see ``_determines``."""


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _plant(kind: str, rows: int, in_loop: bool, rng: np.random.Generator) -> Plant:
    tau, zero = _between(rng, 2, rows / 15), np.ones(1)
    fast = np.array([tau * _between(rng, 0.1, 0.7), 1])
    dead_time = int(rng.choice([0, int(rng.integers(1, 25))], p=[0.3, 0.7])) / 2
    poles = np.array([tau, 1])
    if kind == "inverse response":
        zero, poles = np.array([-tau * _between(rng, 0.3, 1.5), 1]), np.convolve(poles, fast)
    elif kind == "resonant":
        radian = _between(rng, 6, 40) / (2 * np.pi)
        poles = np.array([radian**2, 2 * _between(rng, 0.05, 0.4) * radian, 1])
    elif kind == "integrating":
        poles = np.r_[fast, 0] if rng.random() < 0.5 else np.array([1.0, 0])
    elif kind == "unstable":
        # A loop must be able to hold it, and without one it must stay in range.
        growth = _between(rng, 0.01, 0.1) if in_loop else rng.uniform(1, 4) / rows
        poles, dead_time = np.array([-1 / growth, 1]), min(dead_time, int(0.4 / growth) / 2)
    else:
        for _ in range(rng.integers(3)):
            poles = np.convolve(poles, [tau * _between(rng, 0.1, 0.7), 1])
    return Plant(rng.choice([-1, 1]) * _between(rng, 0.2, 20), zero, poles, dead_time)


def _held(values: np.ndarray, hold: int) -> np.ndarray:
    return np.repeat(values, hold)[: len(values)]


def _input(kind: str, rows: int, rng: np.random.Generator) -> np.ndarray:
    """From ``_EARLIER`` samples ahead of the record."""
    time = np.arange(-_EARLIER, rows)
    start, white = rng.integers(rows // 20, rows // 4), rng.normal(size=len(time))
    if kind == "steps":
        return _held(white, int(_between(rng, rows / 25, rows / 4)))
    if kind in ("one step", "pulse"):
        end = rows if kind == "one step" else start + int(_between(rng, 1, rows / 10))
        return 1.0 * ((start <= time) & (time < end)) - (time < -rng.integers(1, 30))
    if kind == "periodic":
        period, phase = _between(rng, 12, rows / 2), rng.uniform(0, 2 * np.pi)
        wave = np.sin(2 * np.pi * time / round(period) + phase)
        return rng.choice([np.sign(wave), np.sign(wave), wave, wave + np.sin(14.6 * time / period)])
    if kind == "sweep":
        return signal.chirp(
            time, _between(rng, 0.5, 8) / rows, rows, _between(rng, 0.05, 0.4), phi=-90
        )
    return rng.choice([white, _held(np.sign(white), int(rng.integers(2, 12)))])


def _controller(plant: Plant, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A PI controller well inside its stable gains. Half of them answer a sample late."""
    late, time = rng.integers(2), 4 * (plant.dead_time + 2) + np.abs(plant.denominator[-2])
    sign = np.sign(plant.gain * plant.denominator[0])
    b, a = sign * np.r_[np.zeros(late), 1 + 1 / (2 * time), -1], np.array([1.0, -1])
    gains = np.geomspace(1e-3, 100, 60) / abs(plant.gain)
    stable = [gain for gain in gains if plant.is_stabilised_by(gain * b, a)]
    return max(stable[-1] / 4, np.sqrt(stable[0] * stable[-1])) * b, a


def _determines(plant: Plant, u: np.ndarray, noise: float, nuisances: list[str]) -> bool:
    """Whether an oracle's 90 % interval is narrower than a quarter of the gain.

    That is the Cramér–Rao bound for one who knows the plant's structure, dead time and noise.
    """
    rows, base = len(u) - _EARLIER, plant.response(u[:, 0])
    columns = [
        base,
        np.ones(len(u)),
        *(np.cumsum(x) / len(x) if plant.integrates else plant.response(x) for x in u.T[1:]),
    ]
    for name in ("numerator", "denominator"):
        own = getattr(plant, name)
        for k in range(len(np.trim_zeros(own, "b")) - 1):
            moved = plant._replace(**{name: own * (1 + 1e-5 * (np.arange(len(own)) == k))})
            columns.append(moved.response(u[:, 0]) - base)
    if "drift" in nuisances or ("mid-run" in nuisances and plant.integrates):
        columns.append(np.arange(len(u)))
    if "mid-run" in nuisances:
        free = signal.lfilter([1], plant.sampled()[1], np.eye(len(plant.denominator) - 1, rows))
        columns += list(np.pad(free, ((0, 0), (_EARLIER, 0))))
    table = np.transpose(columns)[_EARLIER:]
    time = np.arange(rows)
    V = (_NOISE_POLE * ("colour" in nuisances)) ** np.abs(np.subtract.outer(time, time))
    V += ("drift" in nuisances) * _WALK**2 / rows * np.minimum.outer(time, time)
    table = np.linalg.solve(np.linalg.cholesky(V), table)
    others = table[:, 1:] / np.linalg.norm(table[:, 1:], axis=0)
    own = table[:, 0] - others @ np.linalg.lstsq(others, table[:, 0])[0]
    return bool(3.29 * noise < 0.25 * np.linalg.norm(own))


def record(seed: int) -> Crossed:
    """Successive seeds go through all 45 pairs of a plant and an input."""
    rng, kinds = np.random.default_rng([25, seed]), (PLANTS[seed % 5], INPUTS[seed // 5 % 9])
    rows, in_loop = int(rng.choice([200, 400, 600])), kinds[1].startswith("loop")
    nuisances = [name for name in NUISANCES if rng.random() < _NUISANCE_CHANCE]
    plant, time = _plant(kinds[0], rows, in_loop, rng), np.arange(-_EARLIER, rows)
    running = (time >= 0) | ("mid-run" in nuisances)
    u = (_input("steps" if in_loop else kinds[1], rows, rng) * running)[:, None]
    errors = rng.normal(size=len(time))
    if "colour" in nuisances:
        errors = signal.lfilter([np.sqrt(1 - _NOISE_POLE**2)], [1, -_NOISE_POLE], errors)
    if "drift" in nuisances:
        errors += (
            rng.normal() * _RAMP * time / rows
            + _WALK * np.cumsum(rng.normal(size=len(time))) / rows**0.5
        )
    y = plant.response(u[:, 0]) if not in_loop else u[:, 0]
    if kinds[1] == "correlated":
        twin = u[:, 0] + _between(rng, 0.005, 0.7) * _input("random", rows, rng) * running
        other = plant._replace(gain=rng.normal() * plant.gain, numerator=np.ones(1), dead_time=0)
        u, y = np.c_[u, twin], y + other.response(twin)
    # The noise is a share of the response; of its first quarter if that grows without bound.
    seen = y[_EARLIER:][: rows // 2 if kinds[0] in PLANTS[3:] and not in_loop else rows]
    noise = _between(rng, 0.02, 0.25) * seen.std()
    if in_loop:
        (b, a), (c, d) = plant.sampled(), _controller(plant, rng)
        closed = np.polyadd(np.convolve(a, d)[::-1], np.convolve(b, c)[::-1])[::-1]
        outside = u[:, 0] * (kinds[1] == "loop, set point") - noise * errors * running
        u = signal.lfilter(np.convolve(a, c), closed, outside)[:, None]
        y = signal.lfilter(np.convolve(b, c), closed, outside)
    if kinds == ("unstable", "loop, set point"):
        determined = True  # the oracle's simulation would overflow
    else:
        # Half a period of delay would change the sign of a wave that was already running.
        aliased = kinds[1] == "periodic" and "mid-run" in nuisances
        blind = aliased or kinds[1] == "loop, none"
        determined = not blind and _determines(plant, u, noise, nuisances)
    u, y = u[_EARLIER:], (y + noise * errors)[_EARLIER:]
    if "offset" in nuisances:
        u, y = u + rng.uniform(5, 50) * u.std(), y + rng.uniform(5, 50) * y.std()
    if "rounding" in nuisances:
        step = noise * rng.uniform(0.5, 3)
        y = step * np.round(y / step)
    if "outliers" in nuisances:
        y[rng.integers(rows, size=3)] += rng.choice([-1, 1], 3) * noise * _between(rng, 8, 100)
    return Crossed(kinds, nuisances, plant, u, y, determined)
