"""A model and its data as a density on one unconstrained vector."""

import functools
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to

from lti_core._base.arguments import Records
from lti_core._base.linalg import in_batches
from lti_core._base.runtime import on_cpu
from lti_core._likelihood.fast_filter import Span, observed_span
from lti_core._models.model import Instance, Model

# Records are padded to this length times a power of four, so that few lengths compile.
_SHORTEST_PADDING = 512
# The search for modes and the sampler hold dense matrices of this size.
_MOST_UNKNOWNS = 5000


class Data(NamedTuple):
    """Records padded to one length and stacked; the filter never visits the padding."""

    u: Any
    y: Any
    span: Span


@dataclass(frozen=True)
class Layout:
    """A model as a static argument of ``jit``: equal models share their compiled code."""

    model: Model = field(compare=False)
    records: int
    fingerprint: Any

    def read(self, z: Array) -> tuple[Instance, Array]:
        """The unknowns that ``z`` stands for, and the log prior density of ``z``."""
        places, log_densities = _places(self), []

        def draw(name: str, distribution: Distribution) -> Array:
            place, shape = places[name]
            bijection, free = biject_to(distribution.support), z[place].reshape(shape)
            value = bijection(free)
            log_densities.append(jnp.sum(distribution.log_prob(value)))
            log_densities.append(jnp.sum(bijection.log_abs_det_jacobian(free, value)))
            return value

        with jax.numpy_rank_promotion("allow"):
            instance = self.model._instance(draw, self.records)
        return instance, sum(log_densities, jnp.zeros(()))

    def log_densities(self, z: Array, data: Data) -> tuple[Array, Array]:
        instance, log_prior = self.read(z)

        def of_record(k: Any, record: Data) -> Array:
            return self.model._log_likelihood(instance, k, *record)

        if self.records == 1:
            return log_prior, of_record(0, jax.tree.map(lambda part: part[0], data))
        return log_prior, jnp.sum(jax.vmap(of_record)(jnp.arange(self.records), data))

    def potential(self, z: Array, data: Data) -> Array:
        """Minus the log of prior times likelihood, constants included."""
        log_prior, log_likelihood = self.log_densities(z, data)
        return -log_prior - log_likelihood


def _layout(model: Model, records: int) -> Layout:
    key, complete = fingerprint(model)
    if complete:
        return Layout(model, records, key)
    # Shared code may be traced again later, when the reader has changed the original.
    with suppress(TypeError):
        model = deepcopy(model)
    # A reader's own class may keep its numbers anywhere, but they all reach the program.
    unshared = Layout(model, records, object())
    size = max(place.stop for place, _ in _places(unshared).values())
    program = jax.jit(unshared.read).lower(np.zeros(size)).as_text()
    return Layout(model, records, (key, program))


@functools.lru_cache(maxsize=64)
def _places(layout: Layout) -> dict[str, tuple[slice, tuple[int, ...]]]:
    places: dict[str, tuple[slice, tuple[int, ...]]] = {}

    def draw(name: str, distribution: Distribution) -> Array:
        shape = biject_to(distribution.support).inverse_shape(distribution.shape())
        start = max((place.stop for place, _ in places.values()), default=0)
        places[name] = slice(start, start + int(np.prod(shape))), shape
        return jnp.ones(distribution.shape())

    jax.eval_shape(lambda: layout.model._instance(draw, layout.records))
    return places


class Target:
    """What mode search, sampling and evidence need from a model and its data."""

    def __init__(self, model: Model, records: Records) -> None:
        self.model, self.records = model, records
        self.layout = _layout(model, len(records))
        self.places = {name: place for name, (place, _) in _places(self.layout).items()}
        self.size = max(place.stop for place in self.places.values())
        if self.size > _MOST_UNKNOWNS:
            raise ValueError(
                f"The model has {self.size:,} unknowns, and the limit is {_MOST_UNKNOWNS:,}. Each "
                "record's unknown initial state counts: fit fewer records, or records from rest."
            )
        self.data = _pad(records, model)
        self.compiled = _value_and_gradient(self.layout)
        self.gradients = 0

    @on_cpu
    def value_and_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The potential and its gradient; infinity and zeros where either is not finite."""
        self.gradients += 1
        both = np.asarray(self.compiled(z, self.data))
        if not np.isfinite(both).all():
            return np.inf, np.zeros(self.size)
        return float(both[0]), both[1:]

    @on_cpu
    def log_densities(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log prior and the log-likelihood at each row of ``points``."""
        return in_batches(lambda z: _log_densities(self.layout, z, self.data), points, 64)

    @on_cpu
    def instances(self, points: np.ndarray) -> tuple[Instance, np.ndarray]:
        """Systems and parameters, and the log prior, at each row of ``points``."""
        return in_batches(lambda z: _instances(self.layout, z), points, 1000)


def padded_length(length: int) -> int:
    """The length at which a record of this length is compiled."""
    padded = _SHORTEST_PADDING
    while padded < length:
        padded *= 4
    return padded


def _pad(records: Records, model: Model) -> Data:
    length = padded_length(max(len(y) for _, y in records))
    # An offset is the feedthrough of one more input, which is constant.
    inputs = np.zeros((len(records), length, model.inputs + (model.offset is not None)))
    outputs = np.zeros((len(records), length, model.outputs))
    spans = [observed_span(y) for _, y in records]
    for k, (u, y) in enumerate(records):
        end = spans[k].length
        inputs[k, :end] = 1.0
        inputs[k, :end, : model.inputs], outputs[k, :end] = u[:end], y[:end]
    span = jax.tree.map(lambda *parts: np.stack(parts), *spans)
    if not span.complete_from.any():
        span = replace(span, steady=model._has_certain_state, growing=model._suits_chandrasekhar)
    return on_cpu(jax.device_put)(Data(inputs, outputs, span))


# A static argument of ``jit`` would be hashed at each call, which takes half as long as the work.
@functools.lru_cache(maxsize=64)
def _value_and_gradient(layout: Layout) -> Callable[[Any, Data], Array]:
    @jax.jit
    def value_and_gradient(z: Array, data: Data) -> Array:
        def evaluate(state: tuple[Array, Array]) -> tuple[Array, Array]:
            value, gradient = jax.value_and_grad(layout.potential)(state[1][1:], data)
            return jnp.array(False), jnp.concatenate([value[None], gradient])

        # XLA compiles a loop, even of one turn, as one kernel, which needs no thread hand-offs.
        start = data.span.length[0] >= 0, jnp.pad(z, (1, 0))
        return jax.lax.while_loop(lambda state: state[0], evaluate, start)[1]

    return value_and_gradient


@functools.partial(jax.jit, static_argnums=0)
def _log_densities(layout: Layout, points: Array, data: Data) -> tuple[Array, Array]:
    return jax.lax.map(lambda z: layout.log_densities(z, data), points)


@functools.partial(jax.jit, static_argnums=0)
def _instances(layout: Layout, points: Array) -> tuple[Instance, Array]:
    return jax.lax.map(layout.read, points)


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
