"""The time of a default `identify` on 1,000 rows of one input and one output."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from scipy import signal

import lti_core as lti
from benchmarks.faults import lag, two_lags
from benchmarks.timing import seconds
from lti_studies.high_order import plant

ROWS, SEEDS = 1000, 3


def records(seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each with noise of about a tenth of the response."""
    rng = np.random.default_rng(seed)
    white, levels, noise, shocks = rng.normal(size=(4, ROWS))
    steps, smooth = np.repeat(levels, 50)[:ROWS], signal.lfilter([0.02], [1, -1.5, 0.6], shocks)
    clean = {
        "a lag with dead time": (steps, lag(steps, 20, 12)),
        "two lags, with drift": (steps, two_lags(steps, 30, 8) + 0.01 * np.cumsum(shocks)),
        "a resonance in coloured noise": (
            white,
            signal.lfilter([0, 0.3], [1, -1.4, 0.8], white) + smooth,
        ),
    }
    for name, slow in (("a fast plant of order 30", False), ("a slow one", True)):
        clean[name] = white, signal.lfilter(np.r_[0, plant(slow, ROWS, rng)], 1, white)
    for name, (u, y) in clean.items():
        yield name, u, y + 0.1 * y.std() * noise


def measure() -> dict[str, list[dict[str, float]]]:
    """One run for each record. The first of them compiles, and that counts."""
    found: dict[str, list[dict[str, Any]]] = {}
    with tempfile.TemporaryDirectory() as empty, mock.patch("numba.config.CACHE_DIR", empty):
        for name, u, y in (record for seed in range(SEEDS) for record in records(seed)):
            with warnings.catch_warnings(action="ignore", category=lti.FitWarning):
                elapsed, result = seconds(partial(lti.identify, u, y, progress=False))
            run = {"seconds": elapsed, "r_hat": result.diagnostics.r_hat}
            found.setdefault(name, []).append(run)
    return found
