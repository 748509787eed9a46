"""Canonical forms for several inputs and outputs."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from lti_core._base.arguments import as_count, is_traced
from lti_core._canonical.companion import companion, index_form_pair
from lti_core._systems.invariants import characteristic, resolvent_numerator
from lti_core._systems.state_space import StateSpace, scaled_condition
from lti_core._systems.structure import (
    EPS,
    chain_lengths,
    is_controllable,
    is_observable,
    known_matrices,
    krylov,
    matrices,
    sizes,
)


def observability_indices(system: StateSpace) -> tuple[int, ...]:
    """How many rows each output adds to a basis, when ``C, CA, CA², …`` is read from the top.

    They sum to ``n`` for an observable system, and are almost always as equal as they can be.
    An output that is a combination of earlier ones has index 0.
    """
    A, _, C, _ = known_matrices(system, "observability_indices")
    return chain_lengths(A.T, C.T)


def invertible_condition(basis: Any, form: str, advice: str = "") -> float:
    """The condition number of a change of coordinates, which must not be singular."""
    condition = max(scaled_condition(basis), 1.0)
    if not condition * EPS * len(basis) < 0.1:
        raise ValueError(
            f"The {form} form of system is too ill-conditioned to compute: T has condition "
            f"number {condition:.1e}. Poles are clustered, or one nearly cancels a zero.{advice}"
        )
    return condition


def index_form(system: StateSpace, indices: Sequence[int] | None) -> tuple[Any, Any, Any]:
    """``T⁻¹``, and ``A, C`` of the observability-index form."""
    A, _, C, _ = matrices(system)
    n, d_y, traced = system.order, system.outputs, is_traced(A, C)
    if not traced and not is_observable(system):
        raise ValueError(
            "system has no observability form: the pair (A, C) is unobservable, or so "
            "ill-conditioned that it is not observable to working precision."
        )
    chosen = observability_indices(system) if indices is None else _as_indices(indices, n, d_y)
    rows = krylov(A.T, C.T).T
    xp = jnp if traced else np
    rows = xp.vstack([rows, rows[-d_y:] @ A]).reshape(n + 1, d_y, n)
    basis = rows[np.arange(n + 1)[:, None] < np.array(chosen)[None, :]]
    if not traced:
        found = observability_indices(system)
        advice = f" Or the indices {chosen} do not suit it: its own are {found}."
        invertible_condition(basis, "observability", advice if found != chosen else "")
    free = xp.linalg.solve(basis.T, rows[np.array(chosen), np.arange(d_y)].T).T
    return basis, *index_form_pair(chosen, free)


def _as_indices(indices: Any, order: int, outputs: int) -> tuple[int, ...]:
    if np.ndim(indices) != 1 or len(indices) != outputs:
        raise ValueError(f"indices must hold one integer for each of the {outputs} outputs.")
    counts = tuple(as_count("each of indices", index, 0) for index in indices)
    if sum(counts) != order:
        raise ValueError(f"indices must sum to the order, {order}, not to {sum(counts)}.")
    return counts


def block_companion(system: StateSpace) -> StateSpace:
    """The block controller form, with ``n d_u`` states and the same law of the output.

    The first block row of ``A`` is ``-a_{n-1} I … -a_0 I`` for the characteristic polynomial
    ``a``, with identities below the diagonal; ``B`` is ``[I; 0; …]``, and ``C`` holds the
    numerator's coefficients, highest first. Every pole appears ``d_u`` times, so with several
    inputs the result is not minimal. Noise in the state needs a controllable ``system``.
    """
    A, B, C, D = known_matrices(system, "block_companion")
    a, identity = characteristic(A), np.eye(system.inputs)
    # x = T x' maps the larger state onto the given one, so any right inverse lifts the noise.
    T = np.hstack(resolvent_numerator(A, B, a)[::-1])
    Sigma, P0, Omega = map(np.asarray, (system.Sigma, system.P0, system.Omega))
    lift = np.zeros(T.T.shape)
    if Sigma.any() or P0.any():
        columns = sizes(T, 0)
        rows = sizes(T / columns, 1)
        if not is_controllable(system) or np.linalg.cond(T / columns / rows) ** 2 * EPS > 1:
            raise ValueError(
                "Sigma and P0 cannot be carried into the block-companion form: the pair (A, B) "
                "is uncontrollable or ill-conditioned. Set them to 0 to convert the rest."
            )
        lift = np.linalg.pinv(T / columns / rows) / rows.T / columns.T
    return StateSpace(
        np.kron(np.asarray(companion(a))[::-1, ::-1], identity),
        np.eye(T.shape[1], system.inputs),
        C @ T,
        D,
        Sigma=lift @ Sigma @ lift.T,
        Gamma=system.Gamma,
        P0=lift @ P0 @ lift.T,
        Omega=lift @ Omega,
    )
