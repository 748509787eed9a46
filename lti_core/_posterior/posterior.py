"""The draws of one model, what follows from them, and their verdict."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np

from lti_core._base.arguments import as_count
from lti_core._base.convergence import bulk_ess, r_hat
from lti_core._likelihood import batch_filter
from lti_core._posterior import export, files, overview
from lti_core._posterior.diagnosis import Assumptions, diagnose
from lti_core._posterior.overview import Labels
from lti_core._posterior.result import Limits, Plants, Result
from lti_core._posterior.verdict import Diagnostics, FitWarning
from lti_core._systems import invariants
from lti_core._systems.state_space import StateSpace

if TYPE_CHECKING:
    import pandas as pd


class _Judged(NamedTuple):
    """A verdict, with the values of the fields that it was reached on."""

    diagnostics: Diagnostics
    subject: list[Any]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Result):
    """What ``fit``, ``sample`` and ``load`` return. The first axis of each array is the draw.

    Each draw says that ``y - offset`` is the output of its system when the input is
    ``u - input_level``, delayed. Everything is in the caller's units.
    """

    parameters: dict[str, np.ndarray]
    """The draws of each parameter, chain after chain."""
    systems: StateSpace
    """A batch of systems without the delay; ``system(k)`` picks one."""
    statistics: dict[str, np.ndarray]
    """The sampler's record of each draw, under ArviZ's names, and ``log_likelihood``."""
    chains: int
    """How many chains were run."""
    records: tuple[tuple[np.ndarray, np.ndarray], ...]
    """The fitted data, as pairs ``(u, y)``."""
    input_level: np.ndarray
    """``(d_u,)``, the input at the operating point."""
    delay: tuple[int, ...]
    """The delay of each input, in samples."""
    dt: float
    """The sampling interval."""
    rival_mass: float = 0.0
    """An estimate of the probability in lesser modes that some chain did not reach."""
    gradients: int = 0
    """How often the whole run evaluated the density, with its gradient, if NUTS did."""
    extra_states: tuple[int, int] = (0, 0)
    """How many of the last states are not the plant's poles.

    The first number counts those of unmodelled dynamics or a delay, and the second those of the
    noise, which come last. The results of ``sample`` have none.
    """
    assumptions: Assumptions = Assumptions()
    names: Labels | None = None
    # Whether ``identify`` chose the model, and not the caller.
    chosen: bool = False
    limits: Limits = Limits()
    # What reaches the verdict. That of ``fit`` also looks for the causes of a poor fit.
    judge: Callable[["Posterior"], Diagnostics] = diagnose
    # A verdict already reached. It is dropped if it was reached on other draws or data.
    judged: _Judged | None = None

    def __post_init__(self) -> None:
        pairs = zip(self.judged.subject, self._subject(), strict=True) if self.judged else ()
        if not all(old is new or (np.isscalar(old) and old == new) for old, new in pairs):
            object.__setattr__(self, "judged", None)

    def _subject(self) -> list[Any]:
        return [getattr(self, item.name) for item in fields(self) if item.name != "judged"]

    def _with_verdict(self, diagnostics: Diagnostics) -> Self:
        return replace(self, judged=_Judged(diagnostics, self._subject()))

    def _chosen_under(self, parent: Diagnostics) -> Self:
        """As ``best``: with the problems and notes of its parent, and its own R-hat and ESS."""
        draws = self._stacked(list(self.parameters.values()))
        draws, own = draws[..., np.ptp(draws, axis=(0, 1)) > 0], parent
        if draws.shape[1] >= 4:  # R-hat halves each chain
            own = replace(parent, r_hat=float(r_hat(draws).max()), ess=float(bulk_ess(draws).min()))
        return replace(self, chosen=True)._with_verdict(own)

    def __len__(self) -> int:
        return len(self.systems.A)

    @property
    def labels(self) -> Labels:  # type: ignore[override]
        """:meta private:"""
        return self.names or Labels.numbered(self.systems.inputs, self.systems.outputs)

    @property
    def output_level(self) -> np.ndarray:
        """``(draws, d_y)``, the output at the operating point."""
        return self.parameters.get("offset", np.zeros((len(self), self.systems.outputs)))

    @cached_property
    def diagnostics(self) -> Diagnostics:  # type: ignore[override]
        """Whether the fit can be trusted, with a plain sentence for each problem."""
        return self.judged.diagnostics if self.judged else self.judge(self)

    def system(self, draw: int) -> StateSpace:
        """The system of one draw, without the delay."""
        draw = as_count("draw", draw, minimum=-len(self), maximum=len(self) - 1)
        return jax.tree.map(lambda part: jax.numpy.asarray(part[draw]), self.systems)

    def by_chain(self, values: Any) -> np.ndarray:
        """Turn ``(draws, ...)`` into ``(chain, draw, ...)``, as ArviZ wants it."""
        values = np.asarray(values)
        if values.shape[:1] != (len(self),):
            raise ValueError(f"values must have shape ({len(self)}, ...), not {values.shape}.")
        return values.reshape(self.chains, -1, *values.shape[1:])

    def poles(self) -> np.ndarray:
        """``(draws, order)``: discrete-time poles by falling modulus, upper half-plane first."""
        A = np.asarray(self.systems.A)[:, : self._order, : self._order]
        return invariants.largest_first(np.linalg.eigvals(A))

    def modes(self) -> "pd.DataFrame":
        """Each complex pair's natural frequency and damping ratio, by rising frequency.

        The frequency is in cycles for each unit of ``dt``, such as hertz. The columns
        ``frequency`` and ``damping`` hold medians, and those that end in ``5%`` and ``95%`` the
        interval. If the draws differ in their number of pairs, those with the commonest count.
        """
        import pandas as pd

        poles = self.poles()
        pairs = np.sum(poles.imag > 0, axis=1)
        usual = poles[pairs == np.bincount(pairs).argmax()]
        rates = np.log(usual[usual.imag > 0]).reshape(len(usual), -1) / self.dt
        rates = np.take_along_axis(rates, np.argsort(np.abs(rates), axis=1), axis=1)
        draws = {"frequency": np.abs(rates) / (2 * np.pi), "damping": -rates.real / np.abs(rates)}
        columns = [name + end for name in draws for end in ("", " 5%", " 95%")]
        quantiles = [np.quantile(values, [0.5, 0.05, 0.95], axis=0) for values in draws.values()]
        return pd.DataFrame(np.vstack(quantiles).T, columns=columns)

    def zeros(self) -> np.ndarray:
        """``(draws, count)``: the zeros of each draw, ordered like the poles.

        A draw with fewer zeros than the others has the rest at infinity. With unequal numbers
        of inputs and outputs there are usually none, and ``count`` is 0.
        """
        self._check_determined()
        if not self.systems.inputs:
            return np.zeros((len(self), 0), complex)
        draws = zip(*self._matrices(), strict=True)
        found = [invariants.transmission_zeros(*matrices) for matrices in draws]
        count = max(map(len, found))
        return np.array([np.r_[np.full(count - len(roots), np.inf), roots] for roots in found])

    def _dc_gain(self) -> np.ndarray:
        if any(self.extra_states) and "rate" in self.parameters:
            rate = self.parameters["rate"]
            return np.where(rate != 0, np.copysign(np.inf, rate), self.parameters["gain"])
        return self._frequency_response(np.zeros(1))[:, 0].real

    def summary(self, quantities: dict[str, Any] | None = None) -> "pd.DataFrame":
        """Mean, spread, 90 % interval, bulk ESS and R-hat, with a row for each number.

        ``quantities`` maps names to real arrays ``(draws, ...)``; by default it is ``parameters``.
        """
        import pandas as pd

        quantities = self.parameters if quantities is None else quantities
        if not isinstance(quantities, dict) or not quantities:
            raise ValueError("quantities must be a dict from names to arrays (draws, ...).")
        names = [
            f"{name}[{', '.join(map(str, index))}]" if index else name
            for name, values in quantities.items()
            for index in np.ndindex(np.shape(values)[1:])
        ]
        if any(np.iscomplexobj(values) for values in quantities.values()):
            raise ValueError("quantities must be real: pass real and imaginary parts, or moduli.")
        chains = self._stacked(list(quantities.values()))
        pooled = chains.reshape(len(self), -1)
        low, high = np.quantile(pooled, [0.05, 0.95], axis=0)
        columns = {"mean": pooled.mean(axis=0), "sd": pooled.std(axis=0, ddof=1), "5%": low}
        columns |= {"95%": high, "ess_bulk": bulk_ess(chains), "r_hat": r_hat(chains)}
        return pd.DataFrame(columns, index=names)

    def to_arviz(self) -> Any:
        """The draws and the data for ArviZ: ``InferenceData`` in 0.23, a ``DataTree`` from 1.0.

        The groups are ``posterior``, ``sample_stats``, ``observed_data`` (``y``) and
        ``constant_data`` (``u``, and the ``record`` to which each sample belongs).
        """
        return files.as_arviz(self)

    def to_scipy(self, draw: int, continuous: bool = False, *, pade: int | None = None) -> Any:
        """One draw as a ``scipy.signal.StateSpace``, without its noise.

        It maps ``u - input_level`` to ``y - output_level[draw]``. In discrete time it carries
        ``dt``, and each sample of delay is one more state.

        Args:
            draw: Which draw.
            continuous: Give the continuous-time system whose sampling with a zero-order hold
                is this draw, with frequencies below ``π / dt``. A pole at 0 or on the negative
                real axis has no such counterpart, and raises a ``ValueError``.
                The ``best`` of ``identify`` always has one. Its fast or negative poles, its
                unmodelled dynamics, and delays that differ between outputs are approximated, if
                an exact match at the samples would swing between them. The gain and the other
                poles stay exact. For one model of low order, see ``nominal``.
            pade: No finite continuous-time system is an exact delay, so with a delay this must
                be given: the order of a Padé approximation (at most 10), or 0 to leave it out.
        """
        from scipy import signal

        matrices = self._exported(draw, continuous, pade)
        return signal.StateSpace(*matrices, **({} if continuous else {"dt": self.dt}))

    def to_control(self, draw: int, continuous: bool = False, *, pade: int | None = None) -> Any:
        """One draw as a python-control ``StateSpace``; the arguments are those of ``to_scipy``."""
        control = export.python_control()
        return control.ss(*self._exported(draw, continuous, pade), 0 if continuous else self.dt)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a NetCDF file that ``load`` and ArviZ's ``from_netcdf`` open.

        An existing file is replaced in one step, once the new one is complete.
        """
        self._check_determined()  # or the file would give it away; its parent can be saved
        files.write_posterior(self, path)

    def _exported(self, draw: int, continuous: bool, pade: int | None) -> export.Matrices:
        self._check_determined()
        draw = as_count("draw", draw, minimum=-len(self), maximum=len(self) - 1)
        matrices = [matrix[draw] for matrix in self._matrices()]
        order = self._order if self.chosen else None
        return export.with_delay(matrices, self.delay, self.dt, continuous, pade, order)

    @property
    def _order(self) -> int:
        return self.systems.order - sum(self.extra_states)

    @property
    def _integrators(self) -> int:
        """How many poles are exactly 1 in every draw."""
        poles = np.asarray(self.systems.A)[:, : self._order, : self._order]
        return int((poles == np.eye(self._order)).all(axis=(0, 2)).sum())

    def _matrices(self) -> list[np.ndarray]:
        """``A, B, C, D``, without the noise's own states."""
        own = slice(self.systems.order - self.extra_states[1])
        A, B, C, D = (np.asarray(getattr(self.systems, name)) for name in "ABCD")
        return [A[:, own, own], B[:, own], C[:, :, own], D]

    def _stacked(self, quantities: Sequence[Any]) -> np.ndarray:
        """``(chain, draw, number)``."""
        parts = [self.by_chain(values) for values in quantities]
        return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)

    # What every result offers

    @property
    def _began_at_rest(self) -> bool:
        return self.assumptions.at_rest

    def _take(self, draws: np.ndarray) -> Self:
        each = {name: getattr(self, name) for name in ("parameters", "systems", "statistics")}
        return replace(self, chains=1, **jax.tree.map(lambda part: np.asarray(part)[draws], each))

    def _plants(self, output: int) -> Plants:
        A, B, C, D = self._matrices()
        delay = np.tile(np.array(self.delay, float), (len(self), 1))
        integrates = np.full(len(self), self._integrators > 0)
        return Plants(A, B, C[:, output], D[:, output], delay, integrates)

    def _noisy_systems(self) -> list[tuple[StateSpace, np.ndarray]]:
        return [(self.systems, self._plants(0).delay)]

    def _stable_poles(self) -> np.ndarray:
        return self.poles()[:, self._integrators :]

    def _usual_order(self) -> int:
        return self.systems.order

    def _title(self) -> str:
        labels, signals = self.labels, ""
        if labels[:2] != Labels.numbered(self.systems.inputs, self.systems.outputs)[:2]:
            signals = " to ".join(", ".join(side) for side in labels[:2] if side) + "; "
        delays = f"delay {', '.join(map(str, self.delay))}" if self.delay else "no input"
        dt = f"{self.dt:g} {labels.time_unit}".strip()
        return (
            f"Posterior: {signals}order {self._order}, {delays}, dt {dt}; "
            f"{self.chains} × {len(self) // self.chains} draws"
        )

    def _page(self) -> overview.Page:
        rows: list[tuple[str, str, np.ndarray | None]] = []
        gains, labels, time = self._dc_gain(), self.labels, self.labels.time_unit
        for j, i in np.ndindex(gains.shape[1:]):
            path = f", {labels.pair(j, i)}" if gains[0].size > 1 else ""
            unit = labels.gain_unit(j, i)
            if self.limits.cause(j, i):
                rows.append((f"gain{path}", unit, None))
            elif np.isinf(gains[0, j, i]):
                per_time = f"{unit} per {time}" if unit and time else ""
                rows.append((f"rate{path}", per_time, self.parameters["rate"][:, j, i]))
            else:
                rows.append((f"gain{path}", unit, gains[:, j, i]))
        rows += [(name, time, v) for name, v in overview.pole_times(self.poles(), self.dt).items()]
        sensors = np.sqrt(np.asarray(self.systems.Gamma).diagonal(0, 1, 2))
        spreads = self.parameters.get("noise_sd", sensors) if any(self.extra_states) else sensors
        for name, unit, sd in zip(labels.outputs, labels.output_units, spreads.T, strict=True):
            rows.append(("noise sd" if len(labels.outputs) == 1 else f"noise sd, {name}", unit, sd))
        figures = {f"{name} ({unit})" if unit else name: values for name, unit, values in rows}
        by_nuts = "diverging" in self.statistics
        return overview.Page(self._title(), figures, [], self.diagnostics, by_nuts)

    def _frequency_response(self, angles: np.ndarray) -> np.ndarray:
        matrices = self._matrices()
        gains = np.empty((len(self), len(angles), *self.systems.D.shape[1:]), complex)
        for k, z in enumerate(np.exp(1j * angles)):
            try:
                gains[:, k] = invariants.gains_at(z[None], *matrices) * z ** -np.array(self.delay)
            except np.linalg.LinAlgError:
                raise ValueError(f"The gain is infinite: a draw has a pole at {z:.3g}.") from None
        return gains

    def _markov_parameters(self, count: int) -> np.ndarray:
        response = np.empty((len(self), count, *self.systems.D.shape[1:]))
        for i, lag in enumerate(self.delay):
            pulse = np.outer(np.eye(len(self.delay))[i], np.arange(count) == lag)
            response[..., i] = self._noise_free(pulse)
        return response

    def _simulate(self, u: np.ndarray) -> np.ndarray:
        return self._noise_free(self._drive(u, self.input_level).T) + self.output_level[:, None]

    def _predict(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        means, first = np.empty((len(self), *y.T.shape), order="F"), max(self.delay, default=0)
        means[:, :, :first] = self.output_level[:, :, None]
        with np.errstate(all="ignore"):
            for outputs, models, drive, seen in self._parts(u, y):
                for block in batch_filter.blocks(models, drive, seen):
                    means[:, :, first:][:, outputs, block.rows] = block.means
        return _finite(means)

    def _forecast(
        self, u: np.ndarray, y: np.ndarray, future_u: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        paths = np.empty((len(self), y.shape[1], len(future_u)))
        with np.errstate(all="ignore"):
            for outputs, models, drive, seen in self._parts(np.vstack([u, future_u]), y):
                paths[:, outputs] = batch_filter.forecast(models, drive, seen, rng)
        return _finite(paths)

    @property
    def _models(self) -> batch_filter.Models:
        return batch_filter.as_models(self.systems, self.output_level)

    def _parts(
        self, u: np.ndarray, y: np.ndarray
    ) -> Iterator[tuple[np.ndarray, batch_filter.Models, np.ndarray, np.ndarray]]:
        """Independent outputs, each with its model, input and readings from the delay's end on."""
        if len(y) <= (first := max(self.delay, default=0)):
            raise ValueError(f"y has {len(y)} samples, but needs more than the delay {self.delay}.")
        drive = self._drive(u, u[0])[first:].T[None]
        for outputs, models, inputs in batch_filter.parts(self._models, drive):
            yield outputs, models, inputs, y[first:, outputs].T[None]

    def _noise_free(self, drive: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _finite(batch_filter.noise_free(self._models, drive[None]))

    def _drive(self, u: np.ndarray, before: np.ndarray) -> np.ndarray:
        return batch_filter.delayed(u, self.delay, before) - self.input_level if u.size else u


def warned(posterior: Posterior) -> Posterior:
    """The posterior with its verdict settled, and a warning to the user if it has a problem."""
    if not posterior.diagnostics.ok:
        warnings.warn(repr(posterior.diagnostics), FitWarning, stacklevel=3)
    return posterior._with_verdict(posterior.diagnostics)


def _finite(response: np.ndarray) -> np.ndarray:
    """What a filter gives, as ``(draws, rows, d_y)``, unless it overflows."""
    if not np.isfinite(response).all():
        raise OverflowError(
            "The response is not finite: some draws are unstable, or predict an output exactly."
        )
    return response.mT
