"""The order of excitation of a finite input record."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lti_core._base.arguments import as_count, as_positive, as_signal

# A long window separates slow sinusoids that a window as short as their order would merge.
_LONG_WINDOW = 64
_BLOCK = 10_000


def excitation_order(u: Any, max_order: int = 50, tolerance: float = 1e-3) -> int:
    """The largest ``d`` for which no filter with ``d`` taps annihilates the input ``u``.

    A constant gives 1, each sinusoid adds 2 (1 at the Nyquist frequency), and noise gives the
    limit: ``max_order``, or ``(T + 1) // (d_u + 1)`` if the record is too short to show more.
    Several inputs, ``(T, d_u)``, must excite jointly: two copies of one signal give 0. A system
    of order ``n`` with one input and one output needs ``2n``, or ``2n + 1`` with feedthrough.

    The answer is a numerical rank of the windows of ``u``, after each channel is scaled to unit
    variance, so units do not matter, and an offset hides nothing. A component counts if its
    amplitude exceeds ``tolerance`` times the strongest one's. The default, 60 dB down, ignores
    the rounding of a signal stored with three decimals; raise it above the relative noise of a
    measured input. With several inputs the windows are only ``d`` long, so very smooth signals
    score lower than they would alone.

    Only windows inside the record count. A step after ``k`` samples gives up to ``k + 1``,
    although its information, a transient, does not grow with ``T``.
    """
    u, max_order = as_signal("u", u), as_count("max_order", max_order)
    if not 1e-7 <= as_positive("tolerance", tolerance) < 1:
        raise ValueError(f"tolerance must be at least 1e-7 and below 1, not {tolerance}.")
    length, inputs = u.shape
    longest = (length + 1) // (inputs + 1)
    limit = min(max_order, longest)
    sizes = np.abs(u).max(axis=0)
    if not sizes.all():
        return 0
    u = u / sizes
    spread = u.std(axis=0)
    u = u / np.where(spread > 1e-12, spread, 1.0)
    if inputs == 1:
        window = min(max(_LONG_WINDOW, limit), longest)
        return min(_window_rank(u, window, tolerance), limit)
    low, high = 0, limit
    while low < high:
        middle = (low + high + 1) // 2
        full = _window_rank(u, middle, tolerance) == middle * inputs
        low, high = (middle, high) if full else (low, middle - 1)
    return low


def _window_rank(u: np.ndarray, window: int, tolerance: float) -> int:
    """The numerical rank of the matrix whose rows are the runs of ``window`` samples."""
    level = u.mean(axis=0)
    runs = sliding_window_view(u - level, window, axis=0)
    mean = runs.mean(axis=0).ravel()
    moments = np.zeros((len(mean), len(mean)))
    for start in range(0, len(runs), _BLOCK):
        block = runs[start : start + _BLOCK].reshape(-1, len(mean)) - mean
        moments += block.T @ block / len(runs)
    values, vectors = np.linalg.eigh(moments)
    strongest = max(values[-1], 1.0)
    unseen = vectors[:, values <= tolerance**2 * strongest]
    # The mean row is judged apart, so that a large offset cannot hide the variation about it.
    projector, mean = unseen @ unseen.T, mean + np.repeat(level, window)
    uncancelled = np.linalg.norm(np.abs(projector) @ np.abs(mean))
    adds_one = np.linalg.norm(projector @ mean) > tolerance * max(np.sqrt(strongest), uncancelled)
    return len(mean) - unseen.shape[1] + int(adds_one)
