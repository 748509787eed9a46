"""How often the verdict of `fit` complains of a sound fit, and how often it names a planted fault.

Run `python -m benchmarks.false_alarms`; it takes about two minutes of CPU. Every record has 400
rows and is fitted at order 2.
"""

import json
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import linalg, signal, stats

import lti_core as lti

ROWS, SOUND, EACH_FAULT = 400, 100, 5
# A planted fault counts as found only if the verdict has its own words.
FAULTS = {
    "order too high": "order looks too high",
    "order too low": "correlated with the input",
    "delay left out": "correlated with the input",
    "periodic disturbance": "autocorrelated",
    "one sinusoid": "excites too little",
    "no slow input": "do not determine the steady-state gain",
    "integrator": "stability prior binds",
    "unstable": "stability prior binds",
}
# Faulty fits keep fewer draws.
SHORT: dict[str, Any] = {"draws": 250, "warmup": 250}


def stable(rng: np.random.Generator, radius: float) -> np.ndarray:
    """``1, a_1, a_0``, uniform on the quadratics whose roots lie within ``radius``."""
    a = lti.priors.UniformStable().sample(2, 1, seed=int(rng.integers(2**31)))[0]
    return np.array([1, a[1] * radius, a[0] * radius**2])


def plant(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A system whose second Hankel singular value is at least a tenth of its first."""
    while True:
        b, a = np.r_[0, rng.normal(size=2)], stable(rng, 0.95)
        values = linalg.svdvals(linalg.hankel(signal.lfilter(b, a, np.eye(200)[0])[1:]))
        if values[1] >= values[0] / 10:
            return b, a


def sound_record(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """White input or random steps; white or coloured noise of 5 % to 30 % of the response."""
    rng = np.random.default_rng([0, seed])
    b, a = plant(rng)
    u = np.repeat(rng.normal(size=2 * ROWS), 4 if seed % 2 else 1)[: 2 * ROWS]
    y = signal.lfilter(b, a, u)
    noise = signal.lfilter(stable(rng, 0.8) if seed % 4 > 1 else a, a, rng.normal(size=len(u)))
    y += rng.uniform(0.05, 0.3) * y.std() * noise / noise.std()
    return u[ROWS:], y[ROWS:]


def faulty_record(fault: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """White input and white noise of 10 % of the response, but for the fault."""
    rng = np.random.default_rng([1 + list(FAULTS).index(fault), seed])
    (b, a), u, pole = plant(rng), rng.normal(size=ROWS), rng.uniform(-0.9, 0.9)
    wave = np.sin(rng.uniform(0.3, 2.5) * np.arange(ROWS))
    if fault == "order too high":
        b, a = np.array([0, 1]), np.poly([pole])
    elif fault == "order too low":
        more = plant(rng)
        b, a = np.convolve(b, more[0][1:]), np.convolve(a, more[1])
    elif fault == "delay left out":
        b = np.r_[0, 0, 0, b]
    elif fault == "one sinusoid":
        u = wave
    elif fault == "no slow input":
        u, a = np.diff(u, 2, prepend=[0, 0]), np.poly([0.97, pole])
    elif fault in ("integrator", "unstable"):
        a = np.poly([1.0 if fault == "integrator" else 1.01, pole])
    y = signal.lfilter(b, a, u)
    noise = rng.normal(size=ROWS) + (fault == "periodic disturbance") * wave
    return u, y + 0.1 * y.std() * noise


def problems(record: tuple[np.ndarray, np.ndarray], **settings: Any) -> tuple[str, ...]:
    """The verdict of an order-2 fit."""
    with warnings.catch_warnings(action="ignore", category=lti.FitWarning):
        return lti.fit(*record, order=2, progress=False, **settings).diagnostics.problems


def main() -> None:
    """Fit every record, and store the counts with the words of each false alarm and each miss."""
    alarms = {seed: found for seed in range(SOUND) if (found := problems(sound_record(seed)))}
    interval = stats.binomtest(len(alarms), SOUND).proportion_ci(0.95)
    faults = {}
    for fault, words in FAULTS.items():
        verdicts = [problems(faulty_record(fault, seed), **SHORT) for seed in range(EACH_FAULT)]
        missed = {k: found for k, found in enumerate(verdicts) if words not in " ".join(found)}
        named, warned = EACH_FAULT - len(missed), sum(map(bool, verdicts))
        faults[fault] = {"fits": EACH_FAULT, "warned": warned, "named": named, "missed": missed}
    sound = {"fits": SOUND, "warned": len(alarms), "interval_95": list(interval), "alarms": alarms}
    path = Path(__file__).parent / "results" / "false_alarms.json"
    path.parent.mkdir(exist_ok=True)
    text = json.dumps({"jax": jax.__version__, "sound": sound, "faults": faults}, indent=2)
    path.write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
