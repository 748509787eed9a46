"""What a record does not determine: why, which experiment would, and the refusal to return it."""

from dataclasses import dataclass

import numpy as np

from lti_core._lab.averaging.results.reference import Reference
from lti_core._posterior.overview import Labels
from lti_core._posterior.result import Limits
from lti_core._posterior.verdict import Finding

# A response that is known at no more than this share of all frequencies is of little use.
_NARROW, _FREQUENCIES = 0.02, 212


@dataclass(frozen=True, eq=False)
class Withheld(Limits):
    causes: tuple[tuple[str, ...], ...]
    """For each output and input: why the path is not determined, or nothing."""
    references: tuple[Reference | None, ...]
    """For an output with such a path, what its record does tell; ``None`` if nothing."""

    def cause(self, output: int, input: int) -> str:
        return self.causes[output][input]

    def determined(self, output: int, input: int, angles: np.ndarray) -> np.ndarray:
        model = self.references[output]
        if model is None or not self.cause(output, input):
            return np.full(len(angles), not self.cause(output, input))
        return model.of_response(input, angles) <= 1

    def check_input(self, u: np.ndarray, first: int = 0) -> None:
        for causes, model in zip(self.causes, self.references, strict=True):
            if any(causes) and (model is None or not model.predicts(u, first)):
                raise ValueError(f"The response to this input is not determined. {max(causes)}")

    def common_cause(self, output: int) -> str:
        """The cause, if no input's effect on this output is known over any band of frequencies."""
        causes, model = self.causes[output], self.references[output]
        if not all(causes) or (model and any(_has_band(model, i) for i in range(len(causes)))):
            return ""
        return max(causes, default="")

    def check_models(self) -> None:
        if cause := max(map(self.common_cause, range(len(self.causes)))):
            raise ValueError(f"The models are not determined. {cause}")


def _has_band(model: Reference, input: int) -> bool:
    angles = np.linspace(0, np.pi / model.lags[1], _FREQUENCIES)
    return bool(np.mean(model.of_response(input, angles) <= 1) > _NARROW)


def undetermined_gains(model: Reference, labels: Labels, output: int) -> list[Finding | None]:
    """For each input, why the record is silent on its gain; ``None`` where it is not."""
    found: list[Finding | None] = []
    steady = np.zeros(1)
    for i, unknown in enumerate(model.undetermined().tolist()):
        name = labels.input(i)
        subject = f"The gain from {name} to {labels.output(output)} is not determined"
        if not unknown:
            found.append(None)
        elif model.of_response(i, steady, alone=True) <= 1:
            text = (
                f"{subject}: {name} and the other inputs move together, so only their joint effect "
                f"shows. Record again while you move {name} by itself, or leave out all but one."
            )
            found.append(Finding("together", text))
        else:
            text = (
                f"{subject}: {name} repeats itself or never holds still, so other gains and delays "
                "fit as well, even of the other sign. Add a long step, or switch at irregular "
                "times; or begin the log at rest. If you know the order and the delay, use fit."
            )
            found.append(Finding("excitation", text, not _has_band(model, i)))
    return found
