"""The state-space model, its simulation and its changes of coordinates."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lti_core._base.arguments import Seed, as_array, as_key, as_signal, check_covariance, is_traced
from lti_core._base.linalg import covariance_root, matmul, symmetrize
from lti_core._base.runtime import on_cpu


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, init=False, eq=False)
class StateSpace:
    """A discrete-time linear system with Gaussian noise; an immutable JAX pytree.

    ::

        x[t+1] = A x[t] + B u[t] + w[t],    w[t] ~ N(0, Sigma),   x[0] ~ N(0, P0)
        y[t]   = C x[t] + D u[t] + z[t],    z[t] ~ N(0, Gamma),   Cov(w[t], z[t]) = Omega

    Every field is stored as a 2-D float64 array. A 1-D ``B`` or ``Omega`` is a column and a
    1-D ``C`` a row. A scalar covariance is that multiple of the identity, and ``D=0`` or
    ``Omega=0`` is a zero matrix of the right shape.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    Sigma: Array
    Gamma: Array
    P0: Array
    Omega: Array

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = 0,
        Sigma: Any = 0,
        Gamma: Any = 0,
        P0: Any = 0,
        Omega: Any = 0,
    ) -> None:
        A, B, C = as_array("A", A), as_array("B", B), as_array("C", C)
        A = A.reshape(1, 1) if A.size == 1 else A
        if A.ndim != 2 or A.shape[0] != A.shape[1] or A.size == 0:
            raise ValueError(f"A must be a square matrix, but it has shape {A.shape}.")
        n = len(A)
        B = B.reshape(-1, 1) if B.ndim < 2 else B
        C = C.reshape(1, -1) if C.ndim < 2 else C
        if B.ndim != 2 or B.shape[0] != n or B.size == 0:
            raise ValueError(f"B must have shape ({n}, inputs) to match A, not {B.shape}.")
        if C.ndim != 2 or C.shape[1] != n or C.size == 0:
            raise ValueError(f"C must have shape (outputs, {n}) to match A, not {C.shape}.")
        d_u, d_y = B.shape[1], len(C)
        D, Omega = _as_block("D", D, (d_y, d_u)), _as_block("Omega", Omega, (n, d_y))
        Sigma, Gamma = as_covariance("Sigma", Sigma, n), as_covariance("Gamma", Gamma, d_y)
        P0 = as_covariance("P0", P0, n)
        if not is_traced(Sigma, Gamma, Omega) and Omega.any():
            check_covariance(
                "The joint matrix [[Sigma, Omega], [Omega.T, Gamma]]",
                np.block([[Sigma, Omega], [Omega.T, Gamma]]),
            )
        for field, value in zip(fields(self), (A, B, C, D, Sigma, Gamma, P0, Omega), strict=True):
            object.__setattr__(self, field.name, jnp.asarray(value))

    @property
    def order(self) -> int:
        """The dimension of the state, ``n``."""
        return self.A.shape[-1]

    @property
    def inputs(self) -> int:
        """The number of inputs, ``d_u``."""
        return self.B.shape[-1]

    @property
    def outputs(self) -> int:
        """The number of outputs, ``d_y``."""
        return self.C.shape[-2]

    def replace(self, **changes: Any) -> "StateSpace":
        """A copy with some fields changed, checked like a new system."""
        return StateSpace(**{**vars(self), **changes})

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], None]:
        """The leaves, for JAX.

        :meta private:
        """
        names = [field.name for field in fields(self)]
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "StateSpace":
        """Rebuild without checks, since gradients and batches are not valid systems.

        :meta private:
        """
        system = object.__new__(cls)
        vars(system).update(zip(cls.__dataclass_fields__, leaves, strict=True))
        return system


def _as_block(name: str, value: Any, shape: tuple[int, int]) -> Any:
    block = as_array(name, value)
    if block.ndim == 0 and not is_traced(block) and block == 0:
        return np.zeros(shape)
    if block.ndim < 2 and 1 in shape and block.size == shape[0] * shape[1]:
        return block.reshape(shape)
    if block.shape != shape:
        raise ValueError(f"{name} must have shape {shape} or be 0, not shape {block.shape}.")
    return block


def as_covariance(name: str, value: Any, size: int) -> Any:
    """A checked ``(size, size)`` covariance from a matrix or a scalar."""
    matrix = as_array(name, value)
    if matrix.ndim == 0 or matrix.size == size == 1:
        matrix = matrix.reshape(()) * np.eye(size)
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} must be a scalar or have shape ({size}, {size}), not {matrix.shape}."
        )
    check_covariance(name, matrix, value)
    return symmetrize(matrix)


def check_system(system: Any, name: str = "system") -> None:
    if not isinstance(system, StateSpace):
        raise TypeError(f"{name} must be a StateSpace, not {type(system).__name__}.")
    if system.A.ndim != 2:
        raise ValueError(
            f"{name} is a batch of shape {system.A.shape[:-2]}: map over it with jax.vmap."
        )


class Terms(NamedTuple):
    """A system as ``(y[t], x[t+1]) = M x[t] + H u[t] + N(0, W)`` with ``x[0] ~ N(x0, P0)``."""

    M: Array
    H: Array
    W: Array
    P0: Array
    x0: Array


def stacked(system: StateSpace, x0: Array | None = None) -> Terms:
    """Stack the output and state equations, which the filters treat as one."""
    return Terms(
        jnp.vstack([system.C, system.A]),
        jnp.vstack([system.D, system.B]),
        symmetrize(jnp.block([[system.Gamma, system.Omega.T], [system.Omega, system.Sigma]])),
        symmetrize(system.P0),
        jnp.zeros(system.order) if x0 is None else x0,
    )


def simulate(
    system: StateSpace, u: Any, seed: Seed = 0, *, x0: Any = None, return_states: bool = False
) -> Any:
    """Draw an output ``y`` of shape ``(T, d_y)``; ``u[t]`` drives ``x[t+1]``.

    ``x0`` fixes the initial state, which is otherwise drawn from ``N(0, P0)``. With
    ``return_states`` the result is ``(y, x)``, and ``x`` has shape ``(T, n)``.
    """
    check_system(system)
    u = as_signal("u", u, system.inputs)
    if x0 is not None:
        x0 = as_array("x0", x0)
        if x0.shape != (system.order,):
            raise ValueError(f"x0 must have shape ({system.order},), not {x0.shape}.")
    y, states = draw_path(system, u, as_key(seed), x0)
    if not is_traced(y) and not np.isfinite(y).all():
        raise OverflowError("The output overflowed: system is unstable and u is too long.")
    return (y, states) if return_states else y


@on_cpu
@jax.jit
def draw_path(
    system: StateSpace, u: Array, key: Array, x0: Array | None = None
) -> tuple[Array, Array]:
    """Outputs and states of one random run, unchecked."""
    M, H, W, P0, _ = stacked(system)
    d_y = system.outputs
    # One draw in time order, so that a longer record extends a shorter one.
    normals = jax.random.normal(key, (len(u) + 1, len(W)))
    if x0 is None:
        x0 = covariance_root(P0) @ normals[0, d_y:]

    def step(x: Array, drive: Array) -> tuple[Array, tuple[Array, Array]]:
        joint = matmul(M, x) + drive
        return joint[d_y:], (joint[:d_y], x)

    return jax.lax.scan(step, x0, u @ H.T + normals[1:] @ covariance_root(W).T)[1]


def transform(system: StateSpace, T: Any) -> StateSpace:
    """The same system in the coordinates ``x = T x'``: ``T⁻¹AT``, ``T⁻¹B``, ``CT``.

    The covariances move with the state, so the law of the output does not change.
    """
    check_system(system)
    T = as_array("T", T)
    T = T.reshape(1, 1) if T.size == 1 else T
    if T.shape != system.A.shape:
        raise ValueError(f"T must have shape {system.A.shape} to match A, not {T.shape}.")
    if not is_traced(T) and scaled_condition(T) * np.finfo(float).eps * len(T) > 1:
        raise ValueError("T must be invertible, but it is singular to working precision.")
    return _transform(system, T)


def scaled_condition(matrix: Any) -> float:
    """The condition number once rows and columns have unit size, so units do not count."""
    matrix = np.asarray(matrix)
    for axis in (0, 1):
        sizes = np.abs(matrix).max(axis=axis, keepdims=True)
        if not sizes.all():
            return np.inf
        matrix = matrix / sizes
    return float(np.linalg.cond(matrix))


@jax.jit
def _transform(system: StateSpace, T: Array) -> StateSpace:
    def moved(covariance: Array) -> Array:
        return symmetrize(jnp.linalg.solve(T, jnp.linalg.solve(T, covariance).T))

    A, B, Omega = (jnp.linalg.solve(T, part) for part in (system.A @ T, system.B, system.Omega))
    return StateSpace(
        A, B, system.C @ T, system.D, moved(system.Sigma), system.Gamma, moved(system.P0), Omega
    )
