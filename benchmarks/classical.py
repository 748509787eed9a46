"""N4SID and Box–Jenkins prediction error on measured records, with all their choices made by BIC.

Each sees only the rows that are fitted, and simulates the whole record from its input. Both may
have an offset, a delay, feedthrough and any initial state, as ``identify`` may.
"""

import contextlib
import functools
import io
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, signal

ORDERS, NOISE_ORDERS, HORIZONS = range(1, 11), (0, 1, 2), (12, 20, 40)
_LONGEST_DELAY, _PATIENCE, _FINALISTS, _RESTARTS = 300, 3, 4, 8


class Fitted(NamedTuple):
    """One output's model: its criterion, its polynomials, and its outputs over the record."""

    bic: float
    plant: np.ndarray
    noise: tuple[np.ndarray, np.ndarray]
    simulation: np.ndarray
    forecast: np.ndarray
    """The simulation, plus the noise as it is expected to go on from the last fitted row."""


def _stable(roots: np.ndarray) -> np.ndarray:
    """The monic polynomial of these roots, with those outside the unit circle reflected."""
    inside = roots / np.maximum(np.abs(roots), 1) ** 2
    return functools.reduce(np.convolve, ([1, -root] for root in inside), np.ones(1)).real


def _lags(x: np.ndarray, lags: range) -> np.ndarray:
    """Columns of ``x`` at these lags, with zeros before its start."""
    padded = np.vstack([np.zeros((lags.stop, x.shape[1])), x])
    return np.hstack([padded[lags.stop - lag :][: len(x)] for lag in lags])


def _columns(plant: np.ndarray, u: np.ndarray, direct: bool) -> np.ndarray:
    """What the numerators, the initial state and the offset multiply."""
    n = len(plant) - 1
    passed = signal.lfilter([1], plant, np.column_stack([u, np.eye(len(u), 1)]), axis=0)
    driven, free = _lags(passed[:, :-1], range(1 - direct, n + 1)), _lags(passed[:, -1:], range(n))
    return np.column_stack([driven, free, np.ones(len(u))])


def _regressed(
    columns: np.ndarray, y: np.ndarray, noise: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The weights that leave the least prediction errors, and those errors."""
    c, d = noise
    white = signal.lfilter(d, c, np.column_stack([columns[: len(y)], y]), axis=0)
    # The noise's own state is unknown too.
    states = signal.lfilter([1], c, np.eye(len(y), len(d)), axis=0)[:, :-1]
    table = np.column_stack([white[:, :-1], states])
    sizes = np.linalg.norm(table, axis=0) + 1e-300
    weights = linalg.lstsq(table / sizes, white[:, -1], lapack_driver="gelsy")[0] / sizes
    return weights[: columns.shape[1]], white[:, -1] - table @ weights


def _fitted(
    plant: np.ndarray,
    noise: tuple[np.ndarray, np.ndarray],
    u: np.ndarray,
    y: np.ndarray,
    direct: bool,
) -> Fitted:
    columns = _columns(plant, u, direct)
    weights, errors = _regressed(columns, y, noise)
    count = len(plant) + len(weights) + 3 * (len(noise[0]) - 1)
    simulation, (c, d) = columns @ weights, noise
    shocks = np.pad(signal.lfilter(d, c, y - simulation[: len(y)]), (0, len(u) - len(y)))
    bic = len(y) * np.log(errors @ errors) + count * np.log(len(y))
    return Fitted(bic, plant, noise, simulation, simulation + signal.lfilter(c, d, shocks))


def _delayed(u: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """The centred input, and if they differ, the same at the delays that suit an ARX model best."""
    u, delays = u - u[: len(y)].mean(axis=0), np.zeros(u.shape[1], int)

    def shifted(delays: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [np.pad(x, (lag, 0), "edge")[: len(x)] for x, lag in zip(u.T, delays, strict=True)]
        )

    def misfit(i: int, lag: int) -> float:
        inputs = shifted(np.where(np.arange(len(delays)) == i, lag, delays))[: len(y)]
        past = _lags(np.column_stack([y, inputs]), range(1, 5))[4:]
        table = np.column_stack([past, np.ones(len(past))])
        return float(np.linalg.norm(y[4:] - table @ np.linalg.lstsq(table, y[4:])[0]))

    for i in range(len(delays)):
        delays[i] = np.argmin([misfit(i, lag) for lag in range(min(len(y) // 10, _LONGEST_DELAY))])
    return [u, shifted(delays)][: 1 + bool(delays.any())]


def _subspace_plants(u: np.ndarray, y: np.ndarray) -> Iterator[np.ndarray]:
    """SIPPY's poles at each order and horizon; it refuses some, such as those too long for y."""
    from sippy_unipi import system_identification

    y, u = ((x - x.mean(axis=0)) / x.std(axis=0) for x in (y, u[: len(y)]))
    for n, horizon in itertools.product(ORDERS, HORIZONS):
        if 2 * horizon * (1 + u.shape[1] + y.shape[1]) < len(y) or horizon == HORIZONS[0]:
            options = {"SS_fixed_order": n, "SS_f": horizon, "SS_p": horizon}
            with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(ValueError):
                model = system_identification(y.T, u.T, "N4SID", **options)
                yield _stable(np.linalg.eigvals(model.A))


def simulations(u: np.ndarray, y: np.ndarray, j: int) -> dict[str, np.ndarray]:
    """``(2, T)`` for each method: its simulation and forecast of output ``j``, fitted to ``y``.

    N4SID gives the poles, from this output alone or from all, and the rest is fitted to the
    simulation. Box–Jenkins descends from N4SID's best poles, and from its own of one order less.
    """
    own, white = y[:, j] - y[:, j].mean(), (np.ones(1), np.ones(1))
    subspace: list[Fitted] = []
    box_jenkins: list[Fitted] = []
    for inputs in _delayed(u, own):
        plants = [*_subspace_plants(inputs, y[:, [j]])]
        plants += _subspace_plants(inputs, y) if y.shape[1] > 1 else []
        found = [_fitted(a, white, inputs, own, direct) for a in plants for direct in (False, True)]
        subspace += found
        finalists = sorted(_box_jenkins(found, inputs, own), key=lambda model: model.bic)
        box_jenkins += [_polished(model, inputs, own) for model in finalists[:_FINALISTS]]
    chosen = (min(models, key=lambda model: model.bic) for models in (subspace, box_jenkins))
    return {
        name: y[:, j].mean() + np.array([model.simulation, model.forecast])
        for name, model in zip(("N4SID", "Box–Jenkins"), chosen, strict=True)
    }


def _box_jenkins(subspace: list[Fitted], u: np.ndarray, y: np.ndarray) -> Iterator[Fitted]:
    """The best model of each noise order and order, until more poles have ceased to help."""
    ranked = sorted(subspace, key=lambda model: model.bic)
    for p in NOISE_ORDERS:
        last, criteria = np.ones(1), list[float]()
        noise = np.eye(1, p + 1)[0], _stable(np.full(p, 0.7))
        for n in ORDERS:
            starts = [model.plant for model in ranked if len(model.plant) == n + 1][:1]
            starts += [np.convolve(last, [1, -pole]) for pole in (0.5, 0.98)]
            best = min((_descended(a, noise, u, y) for a in starts), key=lambda model: model.bic)
            yield best
            last, criteria = best.plant, [*criteria, best.bic]
            if np.argmin(criteria) < len(criteria) - _PATIENCE:
                break


def _polished(best: Fitted, u: np.ndarray, y: np.ndarray) -> Fitted:
    """Descend further, and from shaken roots: a short descent ends where rounding sends it."""
    rng = np.random.default_rng(0)

    def shaken(polynomial: np.ndarray, size: float) -> np.ndarray:
        roots = np.roots(polynomial)
        radii, pair = np.unique(np.abs(roots), return_inverse=True)
        radii = radii ** rng.lognormal(0, size, len(radii))
        return _stable(radii[pair] * np.exp(1j * np.angle(roots)))

    for size in (0, *[0.5] * _RESTARTS):
        plant, c, d = (shaken(polynomial, size) for polynomial in (best.plant, *best.noise))
        best = min(best, _descended(plant, (c, d), u, y, 1e-7, 60), key=lambda model: model.bic)
    return best


def _descended(
    start: np.ndarray,
    start_noise: tuple[np.ndarray, np.ndarray],
    u: np.ndarray,
    y: np.ndarray,
    tolerance: float = 1e-4,
    steps: int = 25,
) -> Fitted:
    """Levenberg and Marquardt's descent in the three polynomials that are not linear."""
    p = len(start_noise[0]) - 1

    def split(x: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        parts = np.split(x, [len(start) - 1, len(start) - 1 + p])
        plant, c, d = (_stable(np.roots(np.r_[1, part])) for part in parts)
        return plant, (c, d)

    def errors(x: np.ndarray) -> np.ndarray:
        plant, noise = split(x)
        return _regressed(_columns(plant, u[: len(y)], direct), y, noise)[1]

    def better(x: np.ndarray) -> tuple[Fitted, bool]:
        both = [(_fitted(*split(x), u, y, direct), direct) for direct in (False, True)]
        return min(both, key=lambda pair: pair[0].bic)

    x = np.concatenate([polynomial[1:] for polynomial in (start, *start_noise)])
    direct = better(x)[1]
    calls = steps * (len(x) + 1)
    x = optimize.leastsq(errors, x, full_output=True, ftol=tolerance, maxfev=calls)[0]
    return better(x)[0]
