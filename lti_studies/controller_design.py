"""Beyond the paper: is a loop tuned on the draws unstable as seldom as promised, and at what cost?

The true loops are judged by their poles and by simulation, with none of the tuning's code. Every
method is told the delay, and all but the default call that the gain is positive.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, signal

import lti_core as lti
from lti_core._posterior.result import Plants
from lti_core.design._pid import pid
from lti_core.design._pid_nyquist import curves, tuner
from lti_studies.fitting import R_HAT_LIMIT
from lti_studies.study import Job, Row, Study, count, seed_of

PLANTS, ROWS = 200, 45
KINDS = ("two lags", "ringing", "inverse", "three lags")
REQUESTS: dict[str, dict[str, Any]] = {
    "default": {"risk": 0.01},
    "risk_1": {"risk": 0.01, "sign": 1},
    "risk_10": {"risk": 0.1, "sign": 1},
}
_PEAK, _HORIZON = 1.6, 20_000


class Process(NamedTuple):
    """``b / a``, in powers of ``1 / z``, after ``delay`` samples."""

    b: np.ndarray
    a: np.ndarray
    delay: int

    @property
    def delayed(self) -> np.ndarray:
        """The numerator with the delay in it."""
        return np.r_[np.zeros(self.delay), self.b]


def plan(scale: str) -> list[Job]:
    """One record of each plant."""
    plants = range(1000 if scale == "full" else count(scale, PLANTS))
    return [Job({"plant": plant}, {"draws": 500}) for plant in plants]


def data(plant: int) -> tuple[Process, np.ndarray, np.ndarray]:
    """A numbered plant, and its noisy response from rest to three steps."""
    rng, kind = np.random.default_rng(seed_of("controller_design", plant)), KINDS[plant % 4]
    gain, lag = np.exp(rng.uniform(np.log([0.5, 3]), np.log([2, 15])))
    second, third = lag * np.cumprod(rng.uniform(0.1, 1, 2))
    top, bottom = np.array([gain]), np.convolve([lag, 1], [second, 1])
    if kind == "ringing":
        bottom = np.array([lag**2 / 4, rng.uniform(0.2, 0.7) * lag, 1])
    elif kind == "inverse":
        top = gain * np.array([-rng.uniform(0.1, 0.5) * lag, 1])
    elif kind == "three lags":
        bottom = np.convolve(bottom, [third, 1])
    b, a, _ = signal.cont2discrete((top, bottom), 1.0)
    truth = Process(b[0], a, int(rng.integers(4)))
    u = np.repeat([1.0, -1.0, 1.0], ROWS // 3)
    response = signal.lfilter(truth.delayed, a, u)
    return truth, u, response + response.std() * rng.normal(size=ROWS)


def on_one_model(model: Process) -> tuple[float, float]:
    """``Kc, Ti`` by the tuning of ``pid``, if this model were certain."""
    A, B, C, _ = signal.tf2ss(model.b[1:], model.a)
    delay, integrates = np.array([[model.delay]]), np.zeros(1, bool)
    plants = Plants(A[None], B[None], C, np.zeros((1, 1)), delay, integrates)
    found = tuner(curves(plants), _PEAK)(0)
    return found[:2] if found else (np.nan, np.nan)


def likeliest(posterior: lti.Posterior) -> Process:
    """The draw of positive gain that fits the record best."""
    fits = np.where(
        posterior.dc_gain()[:, 0, 0] > 0, posterior.statistics["log_likelihood"], -np.inf
    )
    system = posterior.system(int(np.argmax(fits)))
    b, a = signal.ss2tf(*(np.asarray(getattr(system, name)) for name in "ABCD"))
    return Process(b[0], a, posterior.delay[0])


def lag_and_dead_time(u: np.ndarray, y: np.ndarray, delay: int) -> np.ndarray:
    """The positive gain, time constant and dead time (``delay`` or more) that fit best."""
    times = np.arange(len(u))

    def errors(x: np.ndarray) -> np.ndarray:
        step = x[0] * -np.expm1(-np.maximum(times - x[2], 0) / x[1])
        misfit = y - np.convolve(np.diff(u, prepend=0), step)[: len(u)]
        return misfit - misfit.mean()  # fit has an offset too

    bounds = [0, 0.1, delay], [np.inf, 10 * len(u), len(u) / 2]
    starts = [(1.0, 8.0, delay + extra) for extra in (0.5, 1.5, 3.5, 6.5, 10.5)]
    fits = [optimize.least_squares(errors, start, bounds=bounds) for start in starts]
    return min(fits, key=lambda found: found.cost).x


def simc(gain: float, lag: float, dead_time: float, slowness: float = 1.0) -> tuple[float, float]:
    """Skogestad's ``Kc, Ti``, for a closed loop whose time constant is ``slowness`` dead times."""
    span = (1 + slowness) * (dead_time + 0.5)  # holding the input adds half a sample
    return lag / (gain * span), min(lag, 4 * span)


def _closed(truth: Process, Kc: float, Ti: float) -> tuple[np.ndarray, np.ndarray]:
    """The denominators of the open and of the closed loop."""
    opened = np.pad(np.convolve(truth.a, [1, -1]), (0, truth.delay))
    return opened, opened + np.convolve(truth.delayed, [Kc + Kc / Ti, -Kc])


def load_response(truth: Process, Kc: float, Ti: float, rows: int) -> np.ndarray:
    """The output of the PI loop after a unit step is added to the plant's input."""
    return signal.lfilter(truth.delayed, _closed(truth, Kc, Ti)[1], signal.unit_impulse(rows))


def judged(truth: Process, Kc: float, Ti: float) -> dict[str, float]:
    """The true loop's peak sensitivity, and its summed absolute error after a load.

    Both are infinite if it is unstable, and NaN if there is no controller.
    """
    peak = error = np.nan
    if np.isfinite(Kc):
        opened, closed = _closed(truth, Kc, Ti)
        peak = error = np.inf
        if np.abs(np.roots(closed)).max() < 1:
            peak = np.abs(signal.freqz(opened, closed, np.geomspace(1e-4, np.pi, 4000))[1]).max()
            error = np.abs(load_response(truth, Kc, Ti, _HORIZON)).sum()
    return {"Kc": Kc, "Ti": Ti, "peak": peak, "error": error}


def fit(seed: int, plant: int, draws: int) -> Row:
    """Each method's PI settings from one record, and what they do to the true plant."""
    truth, u, y = data(plant)
    row: Row = {"kind": KINDS[plant % 4]}
    settings: dict[str, Any] = {"truth": on_one_model(truth)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lti.FitWarning)
        told: dict[str, Any] = {"noise": "output-error", "rest_input": 0, "progress": False}
        posterior = lti.fit(u, y, 2, truth.delay, seed=seed, draws=draws, **told)
        for name, request in REQUESTS.items():
            try:
                controller = pid(posterior, **request)
                settings[name] = controller.Kc, controller.Ti
                row[f"{name}_checked"] = controller.risk
            except ValueError as refusal:
                settings[name], row[f"{name}_refusal"] = (np.nan, np.nan), str(refusal)[:32]
    gain, lag, dead_time = lag_and_dead_time(u, y, truth.delay)
    settings["single"] = Kc, Ti = on_one_model(likeliest(posterior))
    settings["single_halved"] = Kc / 2, Ti
    settings["simc"] = simc(gain, lag, dead_time)
    settings["simc_slow"] = simc(gain, lag, dead_time, slowness=3.0)
    for name, chosen in settings.items():
        row |= {f"{name}_{key}": value for key, value in judged(truth, *chosen).items()}
    verdict = posterior.diagnostics
    row |= {"r_hat": verdict.r_hat, "ess": verdict.ess, "verdict_ok": verdict.ok}
    return row | {"status": "ok" if verdict.r_hat <= R_HAT_LIMIT else "unconverged"}


STUDY = Study("controller_design", plan, fit, revision=2)
