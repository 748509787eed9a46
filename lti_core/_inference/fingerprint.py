"""A hashable key for a model, so that equal models can share their compiled code."""

from dataclasses import fields, is_dataclass
from typing import Any

import jax
import numpy as np

# Objects from these packages keep all that matters in their fields or pytree leaves.
_TRANSPARENT = {"builtins", "jax", "jaxlib", "lti_core", "numpy", "numpyro"}


def fingerprint(model: Any) -> tuple[Any, bool]:
    """The key, and whether it is sure to hold everything that the model depends on."""
    packages = set()

    def note(node: Any) -> bool:
        packages.add(type(node).__module__.partition(".")[0])
        return False

    def key(value: Any) -> Any:
        if is_dataclass(value):
            note(value)
            return type(value), *(key(getattr(value, item.name)) for item in fields(value))
        leaves, structure = jax.tree.flatten(value, is_leaf=note)
        return structure, *((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves)

    return key(model), packages <= _TRANSPARENT
