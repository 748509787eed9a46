"""The expected Fisher information of a record, its limit and rank, and the excitation it needs."""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from lti_core._base.arguments import as_array, as_count, as_positive, as_signal, is_traced
from lti_core._base.linalg import matmul, symmetrize
from lti_core._base.runtime import on_cpu
from lti_core._canonical.forms import to_innovations
from lti_core._likelihood.kalman import NO_DENSITY, filter_steps
from lti_core._systems.state_space import StateSpace, Terms, as_covariance, check_system, stacked

Build = Callable[[Any], StateSpace]
# Sums over a long record leave rounding errors of about 1e-15 in the scaled eigenvalues.
RANK_TOLERANCE = 1e-12


class InformationRank(NamedTuple):
    """How many directions in parameter space an information matrix sees, and which it misses."""

    rank: int
    """The number of ``eigenvalues`` above the tolerance."""
    null_space: np.ndarray
    """``(p, p - rank)``, a basis of the unseen directions; unit columns, in ``theta``'s units."""
    eigenvalues: np.ndarray
    """``(p,)``, those of the matrix scaled to a unit diagonal, largest first."""


def checked_build(build: Build, theta: Any, name: str = "theta") -> tuple[Any, StateSpace]:
    """``theta`` as a vector and its system, built outside ``jit`` so that values are checked."""
    if not callable(build):
        raise TypeError(f"build must be a function of theta, not {type(build).__name__}.")
    theta = as_array(name, theta)
    if theta.ndim != 1 or theta.size == 0:
        raise ValueError(f"{name} must be a vector of parameters, but has shape {theta.shape}.")
    try:
        # NumPy refuses an index past the end, where JAX would repeat the last entry.
        system = build(theta)
    except IndexError as error:
        raise ValueError(f"{name} is too short for build: {error}.") from None
    except AttributeError:
        system = build(jnp.asarray(theta))
    check_system(system, "The result of build")
    return theta, system


def traced_call(name: str, function: Callable[[Any], Any], theta: Array) -> Any:
    """Call a user's function on a placeholder, and explain the commonest failure."""
    try:
        return function(theta)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} is differentiated by JAX, so it must use jax.numpy on theta: "
            "not NumPy, math, float() or an if statement."
        ) from error


def fisher_information(build: Build, theta: Any, u: Any) -> Array:
    """The exact expected information ``I_T`` about ``theta``, ``(p, p)``, for the input ``u``.

    ``build`` maps a vector ``theta`` of length ``p`` to a ``StateSpace``, using ``jax.numpy``.
    Any field may depend on ``theta``, the covariances too. Nothing is simulated: the mean and
    covariance of the Kalman filter's sensitivities are propagated, at a cost of ``O(T p² n³)``.
    Calls with the same ``build`` object and the same shapes share one compilation.
    """
    theta, system = checked_build(build, theta)
    information = _fisher_information(build, theta, as_signal("u", u, system.inputs))
    if not is_traced(information) and not np.isfinite(information).all():
        raise ValueError(
            f"The information is not finite. Either build has no derivative at theta, or: "
            f"{NO_DENSITY}"
        )
    return information


@partial(jax.jit, static_argnums=0)
def _differentiate(build: Build, theta: Array) -> tuple[Terms, Terms]:
    """The stacked system, and its derivatives with the parameter as the first axis."""

    def along(direction: Array) -> tuple[Terms, Terms]:
        return jax.jvp(lambda at: stacked(traced_call("build", build, at)), (theta,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(theta)))


@on_cpu
@partial(jax.jit, static_argnums=0)
def _fisher_information(build: Build, theta: Array, u: Array) -> Array:
    terms, slopes = _differentiate(build, theta)
    M, H, W = terms[:3]
    p, n = len(theta), M.shape[1]
    d_y = len(M) - n

    def gains(terms: Terms) -> tuple[Array, Array]:
        steps = filter_steps(terms, u, jnp.zeros((len(u), d_y)))  # gains do not depend on y
        return steps.J, steps.P

    def along(slope: Terms) -> Any:
        return jax.jvp(gains, (terms,), (slope,), has_aux=True)

    Js, dJs, Ps = jax.vmap(along, out_axes=(None, 1, None))(slopes)
    each = jax.vmap(matmul, (0, None))

    def step(state: tuple[Array, Array, Array], row: Any) -> tuple[Any, None]:
        # z stacks the predicted state and its p derivatives; it is Gaussian under the model.
        (mean, covariance, total), (J, dJ, P, u_t) = state, row
        JM, JdM = matmul(J, M), jax.vmap(matmul, (None, 0))(J, slopes.M)

        def advance(z: Array) -> tuple[Array, Array]:
            """Columns of z, to the next z and the whitened derivatives of the prediction."""
            x, dx = z[:n], z[n:].reshape(p, n, -1)
            moved = each(JdM, x) + jax.vmap(matmul, (None, 0))(JM, dx)
            following = jnp.vstack([matmul(M[d_y:], x), moved[:, d_y:].reshape(p * n, -1)])
            return following, moved[:, :d_y]

        # With S = R Rᵀ, root is [R; K R], and turned is [d(R⁻¹) R; -dK R].
        root = matmul(matmul(matmul(M, P), M.T) + W, J[:d_y].T)
        turned = each(dJ, root)
        shock = jnp.vstack([root[d_y:], -turned[:, d_y:].reshape(p * n, d_y)])
        dS = (turned[:, :d_y] + turned[:, :d_y].mT).reshape(p, -1)

        driven = matmul(each(slopes.H, u_t), J.T)
        following, seen = advance(mean[:, None])
        mean = following[:, 0] + jnp.append(matmul(H[d_y:], u_t), driven[:, d_y:])
        shift = seen[..., 0] + driven[:, :d_y]

        following, seen = advance(covariance)
        covariance = symmetrize(advance(following.T)[0]) + matmul(shock, shock.T)
        spread = advance(seen.reshape(p * d_y, -1).T)[1].reshape(p, d_y, p, d_y)
        total += sum(spread[:, i, :, i] for i in range(d_y))
        return (mean, covariance, total + matmul(shift, shift.T) + matmul(dS, dS.T) / 2), None

    size = n * (p + 1)
    start = jnp.zeros(size), jnp.zeros((size, size)), jnp.zeros((p, p))
    return symmetrize(jax.lax.scan(step, start, (Js, dJs, Ps, u))[0][2])


def information_rate(
    build: Build, theta: Any, u: Any = None, *, input_covariance: Any = None
) -> np.ndarray:
    """The information per sample of an endless experiment, ``lim I_T / T``: ``(p, p)``.

    The input is ``u`` repeated for ever (give exactly one period), or white noise with
    covariance ``input_covariance``, or their sum. For coloured noise, give a long sample as
    ``u``. The system must be stable. The filter is taken in its stable steady state, so
    ``P0`` plays no part.
    """
    if u is None and input_covariance is None:
        raise ValueError("Describe the input: give one period of it as u, or input_covariance.")
    theta, system = checked_build(build, theta)
    d_u, d_y, n, p = system.inputs, system.outputs, system.order, len(theta)
    u = np.zeros((1, d_u)) if u is None else as_signal("u", u, d_u)
    white = 0 if input_covariance is None else input_covariance
    white = as_covariance("input_covariance", white, d_u)
    (M, H, W, *_), (dM, dH, dW, *_) = jax.tree.map(np.asarray, _differentiate(build, theta))
    if not all(np.isfinite(slope).all() for slope in (dM, dH, dW)):
        raise ValueError("build has no finite derivative at theta.")
    A, B = M[d_y:], H[d_y:]
    R, J = _steady_filter(system)
    JM, JdM, JdH = J @ M, J @ dM, J @ dH

    P = linalg.solve_discrete_lyapunov(JM[d_y:], J[d_y:] @ W @ J[d_y:].T)
    direct = dM @ P @ M.T + M @ P @ dM.mT + dW
    sources = J[d_y:] @ direct @ J[d_y:].T
    dP = np.stack([linalg.solve_discrete_lyapunov(JM[d_y:], source) for source in sources])
    turned = J @ (direct + M @ dP @ M.T) @ J[:d_y].T  # [R⁻¹ dS R⁻ᵀ; dK R]
    dS = turned[:, :d_y].reshape(p, -1)

    # The predicted state and its derivatives form one stable system, driven by u and the shocks.
    def joined(rows: slice) -> np.ndarray:
        return np.hstack([np.vstack(JdM[:, rows]), np.kron(np.eye(p), JM[rows])])

    F = np.vstack([np.hstack([A, np.zeros((n, p * n))]), joined(slice(d_y, None))])
    drive = np.vstack([B, *JdH[:, d_y:]])
    shock = np.vstack([-J[d_y:, :d_y] @ R, *turned[:, d_y:]])
    covariance = linalg.solve_discrete_lyapunov(F, shock @ shock.T + drive @ white @ drive.T)
    seen, through = joined(slice(d_y)), np.vstack(JdH[:, :d_y])
    spread = (seen @ covariance @ seen.T + through @ white @ through.T).reshape(p, d_y, p, d_y)

    # The periodic part, one harmonic at a time.
    z = np.exp(2j * np.pi * np.fft.fftfreq(len(u)))[:, None, None] * np.eye(n)
    harmonics = np.fft.fft(u, axis=0)[..., None] / len(u)
    x = np.linalg.solve(z - A, B @ harmonics)
    moved = np.einsum("pij,kj->kip", JdM, x[..., 0])
    moved += np.einsum("pij,kj->kip", JdH, harmonics[..., 0])
    shift = moved[:, :d_y] + JM[:d_y] @ np.linalg.solve(z - JM[d_y:], moved[:, d_y:])
    shift = shift.reshape(-1, p)
    return symmetrize(np.einsum("iaja->ij", spread) + (shift.conj().T @ shift).real + dS @ dS.T / 2)


def _steady_filter(system: StateSpace) -> tuple[np.ndarray, np.ndarray]:
    """The limits of ``R`` with ``S = R Rᵀ``, and of ``J = [[R⁻¹, 0], [-K, I]]``."""
    radius = np.abs(np.linalg.eigvals(system.A)).max()
    if radius >= 1:
        raise ValueError(
            f"The system at theta is not stable (a pole has modulus {radius:.6g}), "
            "so its information per sample has no finite limit."
        )
    steady = jax.tree.map(np.asarray, to_innovations(system))
    R, K = np.linalg.cholesky(steady.Gamma), np.linalg.solve(steady.Gamma, steady.Omega.T).T
    if np.abs(np.linalg.eigvals(steady.A - K @ steady.C)).max() > 1 - 1e-7:
        raise ValueError(
            "The Kalman filter at theta has no stable steady state: "
            "the spectrum of the output noise is singular at some frequency."
        )
    return R, np.block([[np.linalg.inv(R), np.zeros(K.T.shape)], [-K, np.eye(len(K))]])


def information_rank(information: Any, tolerance: float = RANK_TOLERANCE) -> InformationRank:
    """The rank and null space of a ``(p, p)`` information matrix, whatever the units of ``theta``.

    The matrix is scaled to a unit diagonal, and an eigenvalue counts if it exceeds
    ``tolerance`` times the largest. The default is a thousand times the rounding error of
    ``fisher_information``. Trust the rank when ``eigenvalues`` shows a wide gap. Scaling cannot
    tell small units from rounding error, so a parameter that has no effect *on its own* is found
    only if its diagonal entry is exactly zero.
    """
    matrix, tolerance = as_array("information", information), as_positive("tolerance", tolerance)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"information must be a square matrix, but it has shape {matrix.shape}.")
    if tolerance >= 1:
        raise ValueError(f"tolerance must be below 1, not {tolerance}.")
    scale = diagonal_scale(matrix)
    scaled = matrix / np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max() > 1e-8:
        raise ValueError("information must be symmetric.")
    values, vectors = np.linalg.eigh(scaled)
    if values[0] < -max(tolerance, 1e-8) * values[-1]:
        raise ValueError(
            f"information is not positive semidefinite: scaled, it has the eigenvalue "
            f"{values[0]:.3g}. Observed information can be indefinite away from a maximum."
        )
    unseen = values <= tolerance * values[-1]
    null_space = vectors[:, unseen] / scale[:, None]
    null_space /= np.linalg.norm(null_space, axis=0)
    return InformationRank(int(np.sum(~unseen)), null_space, values[::-1])


def diagonal_scale(matrix: np.ndarray) -> np.ndarray:
    """The divisors of rows and columns that leave 1, -1 or 0 on the diagonal."""
    sizes = np.abs(np.diag(matrix))
    return np.sqrt(np.where(sizes > 0, sizes, 1.0))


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
    windows = range(1, limit + 1)
    return bisect_left(windows, True, key=lambda d: _window_rank(u, d, tolerance) < d * inputs)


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
