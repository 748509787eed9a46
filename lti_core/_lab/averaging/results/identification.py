"""What ``identify`` returns."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.linalg import block_diag

from lti_core._lab.averaging.results import curve, files, printout
from lti_core._lab.averaging.results.assembly import assembled, own_poles
from lti_core._lab.averaging.results.disturbance import continued, held_on, predicted, transients
from lti_core._lab.averaging.results.draws import (
    CLEAR_STRENGTH,
    FEATURES,
    OutputDraws,
    levels_ahead,
    opening_level,
)
from lti_core._lab.averaging.results.withheld import Withheld
from lti_core._lab.checks.answers import idle_inputs
from lti_core._lab.checks.slow_sensor import stale_rows
from lti_core._posterior import overview
from lti_core._posterior.overview import Labels
from lti_core._posterior.posterior import Posterior
from lti_core._posterior.result import Plants, Result
from lti_core._posterior.verdict import Diagnostics
from lti_core._systems.state_space import StateSpace

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Identification(Result):
    """A posterior over models as well as their parameters. Print it to read it.

    The first axis of each array is the draw, and each candidate has draws in proportion to its
    probability. Everything is in the caller's units. What the record does not determine is printed
    as "not determined", and a method that would return it raises a ``ValueError`` that says why.
    """

    records: tuple[tuple[np.ndarray, np.ndarray], ...]
    """The data, as pairs ``(u, y)``."""
    set_aside: tuple[np.ndarray, ...]
    """For each record, which values of ``y`` were outliers, clipped or repeated, and not used."""
    input_level: np.ndarray
    """``(d_u,)``, the input at the operating point.

    It is the first input, or zero, if the record seems to begin at or near rest there; the input at
    which an integrator stands still if there is one; and otherwise the mean.
    """
    dt: float
    """The sampling interval."""
    # Whether the caller said that the records began at rest at ``input_level``.
    rested: bool
    labels: Labels
    outputs: tuple[OutputDraws, ...]
    diagnostics: Diagnostics
    """Whether the result can be trusted, with a plain sentence for each problem and note."""
    likeliest: tuple[OutputDraws, ...]
    candidates: tuple[np.ndarray, ...]
    evaluations: int
    limits: Withheld

    def __len__(self) -> int:
        return len(self.outputs[0].A)

    def _dc_gain(self) -> np.ndarray:
        return np.stack([draws.dc_gain() for draws in self.outputs], axis=1)

    @property
    def table(self) -> "pd.DataFrame":
        """The candidates that the sampler visited, best first, with their ``probability``.

        ``order`` counts an integrator and any ``unstable`` poles, and ``remainder`` marks
        unmodelled dynamics. ``delay`` is the candidate's likeliest, in samples, or NaN if it is not
        determined; with several inputs it is a tuple. Each of several outputs has its own rows,
        named in ``output``.
        """
        import pandas as pd

        self.limits.check_models()
        tables = []
        for name, rows, causes in zip(
            self.labels.outputs, self.candidates, self.limits.causes, strict=True
        ):
            columns = {
                key: values.astype(int if key.endswith(("order", "unstable")) else bool)
                for key, values in zip(FEATURES, rows[:, 1:].T, strict=False)
            }
            delays = np.where(
                list(map(bool, causes)), np.nan, rows[:, 1 + len(FEATURES) :].round(2)
            ).tolist()
            table = pd.DataFrame(columns)
            if self.labels.inputs:
                table.insert(1, "delay", [tuple(row) if row[1:] else row[0] for row in delays])
            if len(self.outputs) > 1:
                table.insert(0, "output", name)
            tables.append(table.assign(probability=rows[:, 0]))
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def best(self) -> Posterior:
        """The most probable candidate at its likeliest delay, for its poles and for export.

        Its intervals leave out the doubt about which candidate is right. A delay between samples
        appears as the next whole one, with feedthrough.
        """
        self.limits.check_models()
        records = list(self.records)
        draws = assembled(self.likeliest, records, self.input_level, self.dt, 4, self.evaluations)
        unknown = np.array(self.limits.causes) != ""
        hidden = {
            name: np.where(unknown, np.nan, values)
            for name, values in draws.parameters.items()
            if name in ("gain", "rate", "dead_time")
        }
        draws = replace(draws, parameters=draws.parameters | hidden, limits=self.limits)
        return replace(draws, names=self.labels)._chosen_under(self.diagnostics)

    @cached_property
    def _rows(self) -> printout.Rows:
        each = (printout.rows_of(self, j) for j in range(len(self.outputs)))
        return {name: row for rows in each for name, row in rows.items()}

    def summary(self) -> "pd.DataFrame":
        """The printed figures: the median, the 90 % interval and the unit of each.

        The *time constant* runs from the end of the dead time to 63 % of a step's effect. An
        output that integrates has a *rate* in place of a gain, and its time constant is how far it
        lags behind a ramp. An unstable one has a *doubling time*. The rows for single poles are
        those of ``best``, and appear if its order is more likely than not. A figure that is not
        determined is NaN, with those words in place of its unit.
        """
        import pandas as pd

        rows = {
            name: [np.nan, np.nan, np.nan, overview.WITHHELD]
            if values is None
            else [*np.quantile(values, [0.5, 0.05, 0.95], method="nearest"), unit]
            for name, (values, unit) in self._rows.items()
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["median", "5%", "95%", "unit"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a NetCDF file that ``load`` opens, as ``Posterior.save`` does."""
        files.write(self, path)

    # What every result offers

    def _page(self) -> overview.Page:
        return printout.page(self, self._rows)

    @property
    def _began_at_rest(self) -> bool:
        return self.rested

    def _is_driven(self, output: int) -> bool:
        return bool(np.median(self.outputs[output].strength) > CLEAR_STRENGTH)

    def _take(self, draws: np.ndarray) -> Self:
        return replace(self, outputs=tuple(own.take(draws) for own in self.outputs))

    def _plants(self, output: int) -> Plants:
        draws = self.outputs[output]
        A = block_diag(1.0 * draws.integrates[:, None, None], draws.A)
        B = np.concatenate([draws.rate[:, None], draws.B], axis=1)
        C = np.column_stack([draws.integrates, draws.C])
        return Plants(A, B, C, draws.D, draws.delay, draws.integrates)

    def _noisy_systems(self) -> list[tuple[StateSpace, np.ndarray]]:
        found = []
        for j, draws in enumerate(self.outputs):
            A, B, C, D, delay, _ = self._plants(j)
            Sigma, P0 = block_diag(0 * A, draws.Q), block_diag(0 * A, draws.P0)
            A, C = block_diag(A, draws.F), np.hstack([C, draws.h])[:, None]
            B = np.pad(B, ((0, 0), (0, draws.h.shape[1]), (0, 0)))
            matrices = A, B, C, D[:, None], Sigma, draws.white[:, None, None], P0, 0 * C.mT
            found.append((StateSpace.tree_unflatten(None, matrices), delay))
        return found

    def _stable_poles(self) -> np.ndarray:
        return np.hstack([own_poles(draws) for draws in self.likeliest])

    def _slowest_time(self) -> float:
        # Unmodelled dynamics may be slower than the poles.
        times = [np.median(draws.time_constant()) for draws in self._thinned(100).outputs]
        return float(max([super()._slowest_time(), *filter(np.isfinite, times)]))

    def _usual_order(self) -> int:
        return int(max(np.median(draws.order + draws.noise_order) for draws in self.outputs)) + 1

    def _frequency_response(self, angles: np.ndarray) -> np.ndarray:
        return np.stack([draws.frequency_response(angles) for draws in self.outputs], axis=2)

    def _markov_parameters(self, count: int) -> np.ndarray:
        self._check_room(6 * count * len(self.input_level))
        return np.stack([draws.markov_parameters(count) for draws in self.outputs], axis=2)

    def _simulate(self, u: np.ndarray) -> np.ndarray:
        self._check_room(3 * len(u))
        with np.errstate(all="ignore"):
            paths = [self._simulated(j, u) for j in range(len(self.outputs))]
        if not np.isfinite(paths).all():
            raise OverflowError("The response is not finite: some draws are unstable.")
        return np.stack(paths, axis=2)

    def _simulated(self, j: int, u: np.ndarray) -> np.ndarray:
        """From rest; but an input that begins with a whole fitted record's starts as that did."""
        draws = self.outputs[j]
        for (inputs, y), aside in zip(self.records, self.set_aside, strict=True):
            if np.array_equal(u[: len(y)], inputs):
                paths = self._response(draws, u, self._ahead(draws, inputs), causal=True)
                errors = np.where(aside, np.nan, y)[:, j] - paths[:, : len(y)]
                return paths + transients(draws, errors, len(u))
        return self._response(draws, u, self.input_level, causal=True)

    def _response(
        self, draws: OutputDraws, u: np.ndarray, before: np.ndarray, causal: bool = False
    ) -> np.ndarray:
        paths = draws.simulate(u - self.input_level, before - self.input_level, causal)
        if draws.curve.any():
            paths += curve.response(
                draws,
                draws.curve,
                curve.squares(self.records, u),
                curve.squares(self.records, np.atleast_2d(before)),
                causal,
            )
        return paths

    def _predict(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        means = [part + predicted(own, errors)[0] for own, part, errors in self._errors(u, y)]
        return np.stack(means, axis=2)

    def _forecast(
        self, u: np.ndarray, y: np.ndarray, future_u: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        logged = []
        for j, (draws, response, errors) in enumerate(self._errors(np.vstack([u, future_u]), y)):
            paths = response[:, len(y) :] + continued(draws, errors, len(future_u), rng)
            logged.append(held_on(paths, y[:, j], stale_rows([(u, y)], j)[0], rng))
        return np.stack(logged, axis=2)

    def _errors(
        self, u: np.ndarray, y: np.ndarray
    ) -> Iterator[tuple[OutputDraws, np.ndarray, np.ndarray]]:
        """For each output: its draws, their response to ``u``, and what that leaves of ``y``."""
        self._check_room(6 * len(u))
        stale = [stale_rows([(u[: len(y)], y)], j)[0] for j in range(y.shape[1])]
        unused, fitted = np.column_stack(stale), None
        for (inputs, outputs), mask in zip(self.records, self.set_aside, strict=True):
            rows = min(len(y), len(outputs))
            same = np.array_equal(y[:rows], outputs[:rows], equal_nan=True)
            if same and np.array_equal(u[:rows], inputs[:rows]) and np.isfinite(y[:rows]).any():
                unused[:rows][mask[:rows]], fitted = True, inputs
        y = np.where(unused, np.nan, y)
        for j, draws in enumerate(self.outputs):
            before = opening_level(u[: len(y)]) if fitted is None else self._ahead(draws, fitted)
            response = self._response(draws, u, before)
            yield self._without_idle_delays(j, draws), response, y[:, j] - response[:, : len(y)]

    def _without_idle_delays(self, j: int, draws: OutputDraws) -> OutputDraws:
        """For a filter, which waits out the longest delay: that of an idle input is arbitrary."""
        if len(self.input_level) < 2:
            return draws
        return draws._replace(delay=np.where(idle_inputs(self, j), 0, draws.delay))

    def _ahead(self, draws: OutputDraws, u: np.ndarray) -> np.ndarray:
        """The input ahead of a fitted record, in each draw."""
        return levels_ahead(u, self.input_level if self.rested else None)[draws.start]
