"""The patterns of fixed and free entries in the canonical forms; unchecked and traceable."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# Each form: whether A is the transposed companion matrix, whether B (not C) is the fixed unit
# vector, and the position of its 1. The "-reversed" twin lists the states in opposite order.
_PATTERNS = {
    "controller": (False, True, -1),
    "controllability": (True, True, 0),
    "observer": (True, False, -1),
    "observability": (False, False, 0),
}
FORMS = (*_PATTERNS, *(f"{form}-reversed" for form in _PATTERNS))
"""The names of the eight forms. With ``F`` the matrix that has ones above its diagonal and
``-a`` as its last row, and ``M`` the Markov parameters ``M_1 … M_n``:

===================  ======  ===========  ===========
form                 ``A``   ``B``        ``C``
===================  ======  ===========  ===========
``controller``       ``F``   ``0 … 0 1``  ``b``
``controllability``  ``Fᵀ``  ``1 0 … 0``  ``M``
``observer``         ``Fᵀ``  ``b``        ``0 … 0 1``
``observability``    ``F``   ``M``        ``1 0 … 0``
===================  ======  ===========  ===========

Each has a twin, such as ``controller-reversed``, that lists the states in the opposite order.
"""


def fixes_input_matrix(form: str) -> bool:
    """Whether the form fixes ``B``, and so needs one input; the others fix ``C``."""
    return _PATTERNS[form.removesuffix("-reversed")][1]


def companion(a: Any) -> Array:
    """Ones above the diagonal and ``-a_0 … -a_{n-1}`` in the last row."""
    return jnp.vstack([np.eye(len(a))[1:], -a[None, :]])


def form_matrices(form: str, a: Any, free: Any) -> tuple[Array, Array, Array]:
    """``A, B, C`` from the coefficients and the form's free matrix, be it ``B`` or ``C``."""
    transposed, fixes_B, position = _PATTERNS[form.removesuffix("-reversed")]
    A = companion(a).T if transposed else companion(a)
    unit = jnp.asarray(np.eye(len(a))[position])
    if form.endswith("-reversed"):
        A, unit = A[::-1, ::-1], unit[::-1]
    return (A, unit[:, None], free) if fixes_B else (A, free, unit[None, :])


def generic_indices(order: int, outputs: int) -> tuple[int, ...]:
    """The observability indices of almost every system: as equal as they can be."""
    return tuple(order // outputs + (i < order % outputs) for i in range(outputs))


def index_rows(indices: tuple[int, ...]) -> tuple[list[int], list[int]]:
    """Rows of ``[C; A]`` in the observability-index form: those that make up ``I``, and the free.

    The states are ``C[i] A^k x`` for ``k < indices[i]``, sorted by ``k`` and then by ``i``.
    """
    d_y = len(indices)
    states = [(k, i) for k in range(max(indices)) for i in range(d_y) if k < indices[i]]

    def row(k: int, i: int) -> int:
        return i if k == 0 else d_y + states.index((k - 1, i))

    return [row(k, i) for k, i in states], [row(k, i) for i, k in enumerate(indices)]


def index_form_pair(indices: tuple[int, ...], free: Any) -> tuple[Array, Array]:
    """``A, C`` of the observability-index form, from its ``(d_y, n)`` free entries."""
    unit_rows, free_rows = index_rows(indices)
    rows = jnp.vstack([np.eye(sum(indices)), free])
    M = jnp.stack([rows[int(i)] for i in np.argsort(unit_rows + free_rows)])
    return M[len(indices) :], M[: len(indices)]
