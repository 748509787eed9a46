"""The systems and data that every contender gets."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

import lti_core as lti
from lti_core._lab.armax.fit import prepare
from lti_core._samplers.modes import find_modes
from lti_core._samplers.target import Target

PROCESS_SD, MEASUREMENT_SD = 0.3, 0.5


class Case(NamedTuple):
    """A dense system with the paper's noise levels, as a vector, and a record from it."""

    order: int
    channels: int
    theta: np.ndarray
    u: np.ndarray
    y: np.ndarray

    def matrices(self, theta: Any) -> tuple[Any, ...]:
        """``A, B, C, Sigma, Gamma`` from a NumPy or JAX vector."""
        n, m = self.order, self.channels
        A, B, C = theta[: n * n], theta[n * n : n * (n + m)], theta[n * (n + m) : -2]
        noises = theta[-2] ** 2 * np.eye(n), theta[-1] ** 2 * np.eye(m)
        return A.reshape(n, n), B.reshape(n, m), C.reshape(m, n), *noises

    def system(self, theta: Any) -> lti.StateSpace:
        """The system, with ``P0 = I``."""
        A, B, C, Sigma, Gamma = self.matrices(theta)
        return lti.StateSpace(A, B, C, 0, Sigma, Gamma, P0=1.0)


def make_case(order: int, length: int, channels: int = 1) -> Case:
    """Poles 0.7 ± 0.3i at order 2; above it, pairs of modulus 0.9 spread round the circle."""
    rng = np.random.default_rng([order, channels])
    angles = np.pi * (np.arange(order // 2) + 0.5) / (order // 2 + 0.5)
    poles = [0.7 + 0.3j] if order == 2 else 0.9 * np.exp(1j * angles)
    A = block_diag(*([[pole.real, pole.imag], [-pole.imag, pole.real]] for pole in poles))
    basis = np.linalg.qr(rng.normal(size=(order, order)))[0]
    # Entries of one size let every mode show in the data, so that the order is the true one.
    B, C = rng.choice([-1.0, 1.0], size=(2, order, channels)) * rng.uniform(0.7, 1.3, (2, order, 1))
    parts = [basis.T @ A @ basis, basis.T @ B, C.T @ basis, [PROCESS_SD, MEASUREMENT_SD]]
    theta, u = (
        np.concatenate([np.ravel(part) for part in parts]),
        rng.normal(size=(length, channels)),
    )
    case = Case(order, channels, theta, u, u)
    return case._replace(y=np.asarray(lti.simulate(case.system(theta), u, seed=0)))


def fit_target(u: np.ndarray, y: np.ndarray, delay: int = 0) -> tuple[Target, np.ndarray]:
    """The posterior of ``fit`` at order 2 in the coordinates of NUTS, and its mode."""
    problem = prepare(u, y, 2, delay=delay)
    target = Target(problem.model, problem.scaled)
    return target, find_modes(target, np.random.default_rng(0))[0].z
