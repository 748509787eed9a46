"""What every kind of result offers: to the reader, and to the plots, the designs and the checks."""

from abc import abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from lti_core._base import arguments
from lti_core._base.arguments import Seed
from lti_core._posterior.nominal import HIGHEST_ORDER, Nominal, fitted
from lti_core._posterior.overview import Labels, Printable
from lti_core._posterior.verdict import Diagnostics
from lti_core._systems.state_space import StateSpace


class Plants(NamedTuple):
    """For one output, each draw's ``C (z - A)⁻¹ B + D``. An integrator is in ``A``."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    """``(draws, n)``."""
    D: np.ndarray
    """``(draws, d_u)``."""
    delay: np.ndarray
    """``(draws, d_u)``, in samples; a fraction mixes two neighbouring samples of the input."""
    integrates: np.ndarray
    """Whether each draw has a pole at exactly 1."""


class Limits:
    """What a result withholds, since its record does not determine it; by default, nothing."""

    def cause(self, output: int, input: int) -> str:
        """Why the gain and the times of a path are not determined; empty if they are."""
        return ""

    def determined(self, output: int, input: int, angles: np.ndarray) -> np.ndarray:
        """At which frequencies, in radians a sample, the path's response is."""
        return np.ones(len(angles), bool)

    def check_input(self, u: np.ndarray, first: int = 0) -> None:
        """Raise a ``ValueError`` unless the response to ``u`` is, from the ``first`` row on."""


class Result(Printable):
    """Draws of a model, with the data that they were fitted to."""

    records: tuple[tuple[np.ndarray, np.ndarray], ...]
    input_level: np.ndarray
    dt: float
    labels: Labels
    diagnostics: Diagnostics
    limits: Limits

    @abstractmethod
    def __len__(self) -> int: ...

    def dc_gain(self) -> np.ndarray:
        """``(draws, d_y, d_u)``: the steady-state gain; infinite in a draw with an integrator."""
        self._check_determined()
        return self._dc_gain()

    def frequency_response(self, frequencies: Any) -> np.ndarray:
        """``(draws, F, d_y, d_u)``: ``G(exp(iω dt))`` with the delay; ω in radians a time unit."""
        angles = arguments.as_signal("frequencies", np.atleast_1d(frequencies), 1)[:, 0] * self.dt
        self._check_room(2 * len(angles) * len(self.input_level))
        for j, i in np.ndindex(len(self.labels.outputs), len(self.labels.inputs)):
            if (unknown := angles[~self.limits.determined(j, i, angles)] / self.dt).size:
                raise ValueError(
                    f"The response is not determined at {len(unknown)} of these frequencies, from "
                    f"{unknown.min():.3g} to {unknown.max():.3g}. {self.limits.cause(j, i)}"
                )
        return self._frequency_response(angles)

    def markov_parameters(self, count: int) -> np.ndarray:
        """``(draws, count, d_y, d_u)``: the impulse response, delay included."""
        count = arguments.as_count("count", count)
        self._check_room(count * len(self.input_level))
        self._check_determined()
        return self._markov_parameters(count)

    def simulate(self, u: Any) -> np.ndarray:
        """``(draws, T, d_y)``: the noise-free response, from rest at ``input_level``.

        A level that drifts is held at its mean over the first record. After ``identify``, an input
        that begins with all of a fitted record's starts from that record's own state. To go on from
        the state in which a record ends, use ``forecast``.
        """
        u = self._as_inputs("u", u)
        self._check_room(len(u))
        self.limits.check_input(u)
        return self._simulate(u)

    def predict(self, u: Any, y: Any = None) -> np.ndarray:
        """``(draws, T, d_y)``: the mean of each ``y[t]`` given the outputs before it.

        Give ``u`` and ``y``, or a ``Record``; columns with names are matched by name.
        The record may be a new one, with gaps. After ``fit`` or ``identify`` its initial state
        counts as unknown, so the first predictions say little. The outputs within the delay depend
        on inputs from before the record, and are not learnt from. After ``identify``, neither are
        the repeats of a held reading, nor what was set aside in a fitted record that it extends.
        """
        u, y = self._as_record(u, y)
        self._check_room(len(y))
        self.limits.check_input(u)
        return self._predict(u, y)

    def forecast(self, u: Any, y: Any = None, future_u: Any = None, seed: Seed = 0) -> np.ndarray:
        """``(draws, len(future_u), d_y)``: random continuations of the record, noise included.

        Quantiles over the first axis are forecast intervals. The record sets the state, as in
        ``predict``; with ``Record`` objects, call ``forecast(past, future_u=future)``.
        With no input, ``u`` is ``None`` and ``future_u`` is a number of samples.
        After ``identify``, if the readings of ``y`` are held, so are those of the paths; for a
        fresh reading in every sample, put NaN in the repeats.
        """
        (u, y), future_u = self._as_record(u, y), self._as_inputs("future_u", future_u)
        self._check_room(len(future_u))
        self.limits.check_input(np.vstack([u, future_u]), len(u))
        return self._forecast(u, y, future_u, arguments.as_generator(seed))

    def nominal(self, order: int | None = None, input: int = 0, output: int = 0) -> Nominal:
        """One low-order transfer function in continuous time, with an exact dead time.

        It is fitted by least squares to the median step response of the draws, until that has
        settled, or grown twentyfold if the plant is unstable. The input is taken to be held between
        samples. A model is *close* if, at every time compared, its gap to the median is at most
        1.5 times that of the 90 % band's edge, or 2 % of the largest value. It has no error bars
        of its own: for a risk or an interval, use the draws.

        Args:
            order: The number of poles, an integrator included; at most 6. ``None`` takes the lowest
                that is close. Either way it has the fewest zeros that make it close. If no model is
                close, you get the nearest, and its printout says so.
            input: The position of the input.
            output: The position of the output.

        Raises:
            ValueError: If there is no input, or the record does not determine this path.
        """
        inputs, outputs = map(len, self.labels[:2])
        if not inputs:
            raise ValueError("This model has no input, so it has no transfer function.")
        input = arguments.as_count("input", input, minimum=0, maximum=inputs - 1)
        output = arguments.as_count("output", output, minimum=0, maximum=outputs - 1)
        self._check_determined(output, input)
        if order is not None:
            order = arguments.as_count("order", order, minimum=0, maximum=HIGHEST_ORDER)
        return fitted(self, order, input, output)

    def _as_inputs(self, name: str, u: Any) -> np.ndarray:
        """``(T, d_u)``. Where there is no input, a number of samples stands for it."""
        if arguments.is_record(u):
            return self._as_record(u, None)[0]
        if self.labels.inputs or np.ndim(u):
            signal = arguments.as_signal(name, u, len(self.input_level))
            return arguments.by_name(name, u, signal, self.labels.inputs)
        rows = arguments.as_count(f"With no input, {name} is a number of samples, and", u)
        return np.zeros((rows, 0))

    def _as_record(self, u: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Signals or a ``Record``, with named columns in the order of the fitted ones."""
        if arguments.is_record(u):
            if y is not None:
                raise TypeError("A Record holds its own y. Give the other arguments by name.")
            if abs(u.dt / self.dt - 1) > 0.01:
                raise ValueError(f"The record has dt {u.dt:g}, but the model has {self.dt:g}.")
            u, y = u.u, u.y
        inputs, outputs = self.labels[:2]
        if u is None and not inputs:
            u = np.zeros((len(arguments.as_signal("y", y, len(outputs), allow_missing=True)), 0))
        own_u, own_y = arguments.as_record(u, y, len(inputs), len(outputs))
        return arguments.by_name("u", u, own_u, inputs), arguments.by_name("y", y, own_y, outputs)

    def _check_room(self, numbers: int) -> None:
        arguments.check_memory(
            f"A result of {numbers:,} numbers for each of {len(self):,} draws and each output",
            len(self) * len(self.labels.outputs) * numbers,
            "Ask for fewer samples at a time, or fit with fewer draws.",
        )

    def _thinned(self, count: int) -> Self:
        """At most ``count`` evenly spaced draws."""
        return self._take(np.linspace(0, len(self) - 1, min(count, len(self))).round().astype(int))

    def _usual_delays(self) -> np.ndarray:
        """``(d_y, d_u)``: the median delay of each path, in samples."""
        few = self._thinned(500)
        outputs = range(len(self.labels.outputs))
        return np.array([np.median(few._plants(j).delay, axis=0) for j in outputs])

    def _slowest_time(self) -> float:
        """In samples, a time constant that the slowest pole stays below in three draws of four."""
        radius = np.quantile(np.abs(self._stable_poles()).max(axis=1, initial=0), 0.75)
        # An unstable system never settles, so take the time in which it grows.
        return 1 / max(abs(np.log(max(radius, 0.1))), 1e-7)

    def _check_determined(self, *path: int) -> None:
        """Raise a ``ValueError`` unless the path ``(output, input)`` is; by default, every path."""
        every = np.ndindex(len(self.labels.outputs), len(self.labels.inputs))
        for j, i in [path] if path else every:
            if cause := self.limits.cause(j, i):
                opening = "" if "not determined" in cause else "The plant is not determined. "
                raise ValueError(opening + cause)

    def _is_driven(self, output: int) -> bool:
        """Whether the inputs together are known to have an effect, even if no single one is."""
        return False

    @property
    @abstractmethod
    def _began_at_rest(self) -> bool:
        """Whether the caller said so."""

    @abstractmethod
    def _dc_gain(self) -> np.ndarray: ...

    @abstractmethod
    def _take(self, draws: np.ndarray) -> Self: ...

    @abstractmethod
    def _plants(self, output: int) -> Plants:
        """The paths from the inputs to one output."""

    @abstractmethod
    def _noisy_systems(self) -> list[tuple[StateSpace, np.ndarray]]:
        """A batch of systems, with delays, for each group of outputs whose noise is its own."""

    @abstractmethod
    def _stable_poles(self) -> np.ndarray:
        """``(draws, count)``: the poles of the most probable model, without its integrators."""

    @abstractmethod
    def _usual_order(self) -> int:
        """How many outputs it usually takes to find the state."""

    @abstractmethod
    def _frequency_response(self, angles: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _markov_parameters(self, count: int) -> np.ndarray: ...

    @abstractmethod
    def _simulate(self, u: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _predict(self, u: np.ndarray, y: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _forecast(
        self, u: np.ndarray, y: np.ndarray, future_u: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray: ...


def check_result(name: str, value: Any) -> None:
    if not isinstance(value, Result):
        raise TypeError(
            f"{name} must be a Posterior or an Identification, not {type(value).__name__}."
        )
