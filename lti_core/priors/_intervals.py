"""The range of a uniform prior."""

import math
from numbers import Real
from typing import Any

import numpy as np


def as_interval(name: str, value: Any, lowest: float, highest: float) -> tuple[float, float]:
    """Two increasing, finite numbers within limits."""
    is_sequence = isinstance(value, tuple | list) or getattr(value, "ndim", 0) == 1
    ends = [np.asarray(end)[()] for end in value] if is_sequence else []
    numbers = len(ends) == 2 and all(isinstance(end, Real) and math.isfinite(end) for end in ends)
    if not numbers or not lowest <= ends[0] < ends[1] <= highest:
        raise ValueError(
            f"{name} must be two increasing numbers between {lowest:g} and {highest:g}, "
            f"not {value!r}."
        )
    return float(ends[0]), float(ends[1])


def between(ends: Any, quantile: Any) -> Any:
    """The quantile function of the uniform distribution between two ends."""
    return ends[0] + (ends[1] - ends[0]) * quantile


def share(ends: Any, value: Any) -> Any:
    """The inverse of ``between``."""
    return (value - ends[0]) / (ends[1] - ends[0])
