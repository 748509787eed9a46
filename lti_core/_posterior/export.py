"""One draw as plain matrices for SciPy or python-control, in discrete or continuous time."""

import math
from typing import Any

import numpy as np
from scipy import linalg

from lti_core._base.arguments import as_count, as_switch

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# Rounding moves a double pole by about 1e-8, so this near counts as on the axis.
_ON_AXIS = 1e-7
HIGHEST_PADE, _SAMPLE_PADE = 10, 3
_MOST_AMPLIFIED = 1.2


def python_control() -> Any:
    try:
        import control
    except ImportError as error:
        raise ImportError("to_control needs python-control: pip install control") from error
    return control


def with_delay(
    matrices: list[np.ndarray],
    delay: tuple[int, ...],
    dt: float,
    continuous: bool,
    pade: Any,
    order: int | None = None,
) -> Matrices:
    """``A, B, C, D``, with states for each input's delay after the system's own.

    Given the ``order`` of the plant, continuous time is ``smoothed``; otherwise it is exact.
    """
    continuous = as_switch("continuous", continuous)
    if not delay:
        raise ValueError("This model has no input, so it has no transfer function to export.")
    A, B, C, D = matrices
    if continuous:
        if order is None:
            A, B = undo_hold(A, B, dt)
        else:
            A, B, C, D = smoothed(matrices, order, dt)
        if pade is None and any(delay):
            times = ", ".join(f"{lag * dt:g}" for lag in delay)
            raise ValueError(
                f"No finite continuous-time model holds a delay exactly (here {times} time "
                "units). Pass pade=3, say, for a Padé approximation of that order, or pade=0 "
                "to leave the delay out and apply it yourself."
            )
        pade = 0 if pade is None else as_count("pade", pade, minimum=0, maximum=HIGHEST_PADE)
        lines = [pade_delay(pade, lag * dt) for lag in delay]
    elif pade is not None:
        raise ValueError("pade needs continuous=True: in discrete time the delay is exact.")
    else:
        lines = [_shift_register(lag) for lag in delay]
    F, G, H, J = (linalg.block_diag(*parts) for parts in zip(*lines, strict=True))
    joined = np.block([[A, B @ H], [np.zeros((len(F), len(A))), F]])
    return joined, np.vstack([B @ J, G]), np.hstack([C, D @ H]), D @ J


def _shift_register(lag: int) -> Matrices:
    """``z⁻ˡᵃᵍ``; with no lag it has no state and passes its input on."""
    return np.eye(lag, k=1), np.eye(lag, 1, 1 - lag), np.eye(1, lag), np.eye(1) * (lag == 0)


def pade_delay(order: int, time: float) -> Matrices:
    """Padé's approximation of ``exp(-s time)``; at order 0 it passes its input on."""
    from scipy import interpolate, signal

    if not order or not time:
        return _shift_register(0)
    # In terms of s time / order the roots are near 1 in size, and the companion matrix is tame.
    taylor = [(-order) ** k / math.factorial(k) for k in range(2 * order + 1)]
    numerator, denominator = interpolate.pade(taylor, order)
    F, G, H, J = signal.tf2ss(numerator.coeffs, denominator.coeffs)
    return F * order / time, G * order / time, H, J


def _barred(A: np.ndarray) -> np.ndarray:
    """The poles at 0 or on the negative real axis."""
    poles = np.linalg.eigvals(A)
    return poles[(poles.real <= _ON_AXIS) & (np.abs(poles.imag) <= _ON_AXIS)].real


def undo_hold(A: np.ndarray, B: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """The continuous-time pair that a zero-order hold turns into ``A, B``."""
    if len(barred := _barred(A)):
        where = "0" if barred[0] >= -_ON_AXIS else f"{barred[0]:.3g}, on the negative real axis"
        raise ValueError(
            f"This draw has no continuous-time model: it has a pole at {where}, and sampling "
            "a real continuous-time pole s gives exp(s dt) > 0. Such a pole often stands in for "
            "a delay or a surplus state: try a longer delay or a lower order, or keep to "
            "discrete time."
        )
    n = len(A)
    # Balancing keeps the units of the states out of the logarithm.
    balanced, (scales, _) = linalg.matrix_balance(A, permute=False, separate=True)
    logarithm = linalg.logm(balanced).real
    both = linalg.expm(np.block([[logarithm, np.eye(n)], [np.zeros((n, 2 * n))]]))
    if not np.abs(both[:n, :n] - balanced).max() <= 1e-8 * np.abs(balanced).max():
        raise ValueError(
            "This draw has no accurate continuous-time model: its poles lie too near 0 or "
            "the negative real axis. Keep to discrete time."
        )
    scales = scales[:, None]
    drive = np.linalg.solve(both[:n, n:], B / scales)
    return scales * logarithm / scales.T / dt, scales * drive / dt


def _is_tame(A: np.ndarray) -> bool:
    """Whether the inverse of the hold exists, and half a sample of it hardly amplifies a state.

    The states of ``identify`` are orthonormal, so their size is that of their effect.
    """
    if len(_barred(A)):
        return False
    return bool(linalg.norm(linalg.sqrtm(A), 2) <= _MOST_AMPLIFIED * max(linalg.norm(A, 2), 1))


def _tame_states(A: np.ndarray, order: int) -> tuple[np.ndarray, int]:
    """A rotation that puts first as many tame states as it can, the slowest; and their number."""
    if _is_tame(A):
        return np.eye(len(A)), len(A)

    def speed(real: float, imag: float) -> float:
        return abs(np.log(complex(real, imag) + 1e-300))

    plant = A[:order, :order]
    for limit in sorted({speed(p.real, p.imag) for p in np.linalg.eigvals(plant)}, reverse=True):
        T, Q, count = linalg.schur(plant, sort=lambda a, b, top=limit: speed(a, b) < top + 1e-6)
        if count and _is_tame(T[:count, :count]):
            return linalg.block_diag(Q, np.eye(len(A) - order)), count
    return np.eye(len(A)), 0


def smoothed(matrices: list[np.ndarray], order: int, dt: float) -> Matrices:
    """A continuous-time system that follows the draw at the samples, and is tame between them.

    Negative poles, clusters of fast ones, and the states after the first ``order`` mostly stand for
    delays. The inverse of the hold would meet their samples by swinging wildly, if at all. So they
    keep their difference equation, with a Padé approximation for its delay of one sample. They
    drive the tame states as held inputs do, and the output sees them joined by straight lines.
    """
    A, B, C, D = matrices
    Q, k = _tame_states(A, order)
    A, B, C, n = Q.T @ A @ Q, Q.T @ B, C @ Q, len(A)
    held = np.hstack([A[:k, k:], B[:k]])
    slow, drive = undo_hold(A[:k, :k], held, dt) if k else (A[:0, :0], held)
    F, G, H, J = (np.kron(np.eye(n - k), part) for part in pade_delay(_SAMPLE_PADE, dt))
    # The next and the present value of the fast states, from the Padé states and the input.
    coming = np.linalg.solve(np.eye(n - k) - A[k:, k:] @ J, np.hstack([A[k:, k:] @ H, B[k:]]))
    present = J @ coming + np.pad(H, ((0, 0), (0, B.shape[1])))
    upper = drive @ np.vstack([present, np.eye(B.shape[1], present.shape[1], len(F))])
    lower = G @ coming + np.pad(F, ((0, 0), (0, B.shape[1])))
    both = np.block([[slow, upper], [np.zeros((len(F), k)), lower]])
    # Straight lines are the coming values through (1 - delay) / (s dt).
    lines = -H @ np.linalg.inv(F) / dt
    return both[:, : len(both)], both[:, len(both) :], np.hstack([C[:, :k], C[:, k:] @ lines]), D
