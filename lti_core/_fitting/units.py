"""The scale of a signal, and the way back from scaled signals to the caller's units."""

from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np

from lti_core._inference.canonical_model import CanonicalModel
from lti_core._systems.state_space import StateSpace


def spread(deviations: np.ndarray) -> np.ndarray:
    """The root mean square of each column, gaps left out."""
    return np.sqrt(np.nanmean(deviations**2, axis=0))


class Units(NamedTuple):
    """The size, in the caller's units, of one scaled unit of each input, state and output."""

    u: np.ndarray
    x: np.ndarray
    y: np.ndarray

    @classmethod
    def of(cls, model: CanonicalModel, u: np.ndarray, y: np.ndarray) -> Self:
        """Each state has the units of the output whose chain it belongs to."""
        indices = model.indices or (model.order,)
        x = [y[i] for k in range(model.order) for i, size in enumerate(indices) if k < size]
        return cls(u, np.array(x), y)

    def of_parameters(
        self, parameters: dict[str, np.ndarray], unitless: Collection[str]
    ) -> dict[str, np.ndarray]:
        """The parameters in these units. Each must have a rule here, or be in ``unitless``."""
        u, x, y = self
        factors = dict.fromkeys(unitless, np.ones(())) | {
            "b": np.outer(x, 1 / u) if len(u) > 1 else x / u,
            "B": np.outer(x, 1 / u),
            "D": np.outer(y, 1 / u),
            "F": np.outer(y, 1 / x),
            "K": np.outer(x, 1 / y),
            "x0": x,
            "offset": y,
            "Gamma_scale": y,
            "Gamma_lower": y[np.tril_indices(len(y), -1)[0]],
        }
        if unknown := sorted(parameters.keys() - factors):
            raise NotImplementedError(f"No rule gives the units of {', '.join(unknown)}.")
        return {name: value * factors[name] for name, value in parameters.items()}

    def of_systems(self, systems: StateSpace, initial_spread: float) -> StateSpace:
        """A batch of systems in these units, with this scaled spread of the initial state."""
        u, x, y = self
        matrices = (
            systems.A * np.outer(x, 1 / x),
            systems.B * np.outer(x, 1 / u),
            systems.C * np.outer(y, 1 / x),
            systems.D * np.outer(y, 1 / u),
            systems.Sigma * np.outer(x, x),
            systems.Gamma * np.outer(y, y),
            np.broadcast_to(np.diag((initial_spread * x) ** 2), systems.P0.shape).copy(),
            systems.Omega * np.outer(x, y),
        )
        return StateSpace.tree_unflatten(None, matrices)
