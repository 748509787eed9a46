"""Noise models, and priors on their covariances.

Wherever a covariance is asked for, give a known number or matrix (0 if that noise is absent),
``Isotropic``, ``Diagonal``, ``Cholesky``, or a NumPyro distribution over covariance matrices
such as ``InverseWishart``. Priors on scales are NumPyro distributions on the positive numbers,
such as ``TruncatedNormal(0.5, 1.0, low=0.0)``, ``HalfCauchy`` or ``Gamma``.
"""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from lti_core import priors
from lti_core._base import arguments as _checks
from lti_core._base import linalg as _linalg
from lti_core._base import ppl as _ppl
from lti_core._systems import state_space as _systems
from lti_core.priors._pole_prior import check_batch

__all__ = ["Cholesky", "Diagonal", "Innovations", "Isotropic", "Separate"]


def _paper_scale() -> _ppl.Distribution:
    return _ppl.dist.TruncatedNormal(0.5, 1.0, low=0.0)


@dataclass(frozen=True)
class Isotropic:
    """``σ² I``, with the prior ``scale`` on ``σ``: by default ``N(0.5, 1)`` cut off at zero."""

    scale: _ppl.Distribution = field(default_factory=_paper_scale)

    def __post_init__(self) -> None:
        _ppl.check_scalar_distribution("scale", self.scale, positive=True)
        check_batch("scale", self.scale)


@dataclass(frozen=True)
class Diagonal:
    """A diagonal covariance, with the prior ``scale`` on each standard deviation.

    A batch of distributions gives each standard deviation its own prior.
    """

    scale: _ppl.Distribution = field(default_factory=_paper_scale)

    def __post_init__(self) -> None:
        _ppl.check_scalar_distribution("scale", self.scale, positive=True)


@dataclass(frozen=True)
class Cholesky:
    """``L Lᵀ``, with the prior ``scale`` on the diagonal of ``L`` and ``lower`` below it."""

    scale: _ppl.Distribution = field(default_factory=_paper_scale)
    lower: _ppl.Distribution = field(default_factory=_ppl.dist.Normal)

    def __post_init__(self) -> None:
        _ppl.check_scalar_distribution("scale", self.scale, positive=True)
        _ppl.check_scalar_distribution("lower", self.lower)


@dataclass(frozen=True)
class Separate:
    """Independent process noise ``Sigma`` and measurement noise ``Gamma``, as in the paper."""

    Sigma: Any = field(default_factory=Isotropic)
    Gamma: Any = field(default_factory=Isotropic)

    def __post_init__(self) -> None:
        _check_covariance("Sigma", self.Sigma)
        _check_covariance("Gamma", self.Gamma)
        if _is_absent(self.Sigma) and _is_absent(self.Gamma):
            raise ValueError("Sigma and Gamma are both 0: without noise there is no likelihood.")


@dataclass(frozen=True)
class Innovations:
    """One noise drives both equations: ``w[t] = K z[t]``, with ``z[t] ~ N(0, Gamma)``.

    In the observer form, ``zeros`` is the prior on the eigenvalues of ``A - KC``, the zeros of
    the noise filter. With several outputs, or in standard form, ``gain`` is the prior on each
    entry of ``K`` instead.
    """

    Gamma: Any = field(default_factory=Cholesky)
    zeros: priors.PolePrior = priors.UniformStable()
    gain: _ppl.Distribution = field(default_factory=_ppl.dist.Normal)

    def __post_init__(self) -> None:
        _check_covariance("Gamma", self.Gamma)
        if _is_absent(self.Gamma):
            raise ValueError("Gamma is 0: without noise there is no likelihood.")
        if not isinstance(self.zeros, priors.PolePrior) or isinstance(self.zeros, priors.Mixture):
            raise TypeError(
                f"zeros must be a prior on poles, not a mixture, but is {self.zeros!r}."
            )
        if getattr(self.zeros, "dt", 1.0) is None:
            raise ValueError("zeros needs dt, the sampling interval; give dt=1 for samples.")
        _ppl.check_scalar_distribution("gain", self.gain)


def _is_absent(stated: Any) -> bool:
    unknown = isinstance(stated, _ppl.Distribution | Isotropic | Diagonal | Cholesky)
    return not (unknown or _checks.is_traced(stated) or np.any(np.asarray(stated, float)))


def _check_covariance(name: str, stated: Any, size: int | None = None) -> None:
    """Refuse what does not state a covariance; its size is known only once it is in a model."""
    if isinstance(stated, _ppl.Distribution):
        if stated.support is not _ppl.dist.constraints.positive_definite or stated.batch_shape:
            raise ValueError(
                f"A distribution given as {name} must be over one covariance matrix. "
                "For a prior on a standard deviation, wrap it in Isotropic or Diagonal."
            )
        if size is not None and stated.shape() != (size, size):
            raise ValueError(
                f"{name} must be a distribution over {size} by {size} matrices, "
                f"not over shape {stated.shape()}."
            )
    elif isinstance(stated, Isotropic | Diagonal | Cholesky):
        if size is not None:
            check_batch(f"The scale of {name}", stated.scale, size)
        if size is not None and isinstance(stated, Cholesky):
            check_batch(f"lower, in {name},", stated.lower, size * (size - 1) // 2)
    elif callable(stated) or isinstance(stated, str | priors.Hierarchical | priors.PolePrior):
        raise TypeError(
            f"{name} must be a number, a matrix, Isotropic(), Diagonal(), Cholesky() or a "
            f"distribution over covariance matrices, not {stated!r}."
        )
    else:
        shape = _checks.as_array(name, stated).shape
        _systems.as_covariance(name, stated, size or max((1, *shape)))


def _draw_covariance(draw: _ppl.Draw, name: str, stated: Any, size: int) -> Array:
    if isinstance(stated, _ppl.Distribution):
        return draw(name, stated)
    if isinstance(stated, Isotropic):
        return draw(f"{name}_scale", stated.scale) ** 2 * np.eye(size)
    if not isinstance(stated, Diagonal | Cholesky):
        return _systems.as_covariance(name, stated, size)
    root = draw(f"{name}_scale", stated.scale.expand((size,)))[None, :] * np.eye(size)
    if isinstance(stated, Cholesky) and size > 1:
        rows, columns = np.tril_indices(size, -1)
        places = np.eye(size * size)[:, rows * size + columns]
        lower = draw(f"{name}_lower", stated.lower.expand(rows.shape))
        root = root + jnp.reshape(_linalg.matmul(places, lower), (size, size))
    return _linalg.matmul(root, root.T)
