"""A PI or PID controller, tuned on half of the draws and checked on the other half."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from lti_core._base.arguments import as_count, as_positive, as_switch
from lti_core._posterior.export import python_control
from lti_core._posterior.overview import Labels, Page, Printable
from lti_core._posterior.posterior import Posterior
from lti_core._posterior.result import Result, check_result
from lti_core._posterior.verdict import Diagnostics, FitWarning
from lti_core.design import _pid_nyquist as nyquist
from lti_core.design._pid_nyquist import FILTER, Curves, tuner

_MOST_DRAWS = 4000
# The shares of the avoidable risk that the tuning may spend, in turn, until the check is passed.
_ATTEMPTS = (1 / 2, 1 / 4, 0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Controller(Printable):
    """What ``pid`` returns. Print it to read it.

    It is ``u = Kc (1 + 1 / (Ti s) + Td s / (1 + Td s / 10)) e``, where ``e`` is the set point
    minus the output, run every ``dt`` with the backward difference ``s = (1 - 1 / z) / dt``.
    The arrays have an entry for each draw that was kept back for the check.
    """

    Kc: float
    """The gain, in units of input for each unit of output; negative if it acts as a cooler does."""
    Ti: float
    """The integral time, in the unit of ``dt``."""
    Td: float
    """The derivative time; 0 for PI."""
    dt: float
    """The sampling interval."""
    risk: float
    """The share of the kept-back draws whose loop is unstable."""
    risk_bound: float
    """An upper 95 % limit on the posterior's risk, which allows for few and correlated draws."""
    sensitivity: np.ndarray
    """The peak of ``|1 / (1 + L)|`` over frequency; infinite if the loop is unstable."""
    gain_margin: np.ndarray
    """The factor by which the gain may rise; 1 if the loop is unstable."""
    phase_margin: np.ndarray
    """In degrees; 0 if the loop is unstable."""
    _slowdown: float
    _labels: Labels
    _diagnostics: Diagnostics

    def to_control(self) -> Any:
        """The python-control ``TransferFunction`` from the error to the input, with ``dt``."""
        control = python_control()
        law = 1 + control.tf([self.dt, 0], [self.Ti, -self.Ti], self.dt)
        if lag := self.Td / FILTER:
            law += control.tf([self.Td, -self.Td], [lag + self.dt, -lag], self.dt)
        return self.Kc * law

    def _page(self) -> Page:
        u, y = self._labels.input(0), self._labels.output(0)
        *_, (u_unit,), (y_unit,), time = self._labels
        unit = f" {u_unit} per {y_unit}" if u_unit and y_unit else ""
        times = {"Ti": self.Ti, "Td": self.Td, "dt": self.dt}
        listed = ", ".join(f"{name} = {t:.3g} {time}".strip() for name, t in times.items() if t)
        figures = {
            "peak sensitivity": self.sensitivity,
            "gain margin": self.gain_margin,
            "phase margin (degrees)": self.phase_margin,
        }
        # Makers disagree on which of the two is "direct" and which "reverse" action.
        move = "raises" if self.Kc > 0 else "lowers"
        parallel = f"Kp = {self.Kc:.3g}, Ki = {self.Kc / self.Ti:.3g}"
        if self.Td:
            parallel += f", Kd = {self.Kc * self.Td:.3g}, with a filter of {self.Td / FILTER:.3g}"
        paragraphs = [
            f"The error is the set point minus {y}, so the controller {move} {u} when {y} is too "
            f"low. In parallel form, {parallel}.",
            f"Unstable in {np.isinf(self.sensitivity).sum()} of {len(self.sensitivity):,} draws "
            f"not used for tuning: a risk of {self.risk:.2%}, and below {self.risk_bound:.2%} "
            "with 95% confidence.",
        ]
        if self._slowdown > 1.1:
            paragraphs.append(
                f"The risk holds this loop back: the margins would allow {self._slowdown:.1f} "
                "times the integral action. For a faster one, record more or accept a larger risk."
            )
        title = f"PI{'D' if self.Td else ''} controller, ideal form: Kc = {self.Kc:.3g}{unit}"
        return Page(f"{title}, {listed}", figures, paragraphs, self._diagnostics)


def pid(
    result: Result,
    risk: float = 0.01,
    *,
    derivative: bool = False,
    sensitivity: float = 1.6,
    max_gain: float | None = None,
    sign: int | None = None,
    pair: tuple[int, int] | None = None,
) -> Controller:
    """Tune a PI or PID loop on the draws, for a stated risk that it is unstable.

    It seeks the most integral action, ``|Kc| / Ti``, which rejects a load best. ``Ti`` is at
    least one sample, and an eighth of the period at which the plant lags by 180°. The first half
    of the draws tunes, and spends half of the risk that it could avoid. The second half checks:
    if more than ``risk`` of them are unstable, the tuning is made stricter, at most twice. The
    controller reads the output before it moves the input, so feedthrough with no delay reaches it
    a sample later. The risk is that of the posterior, and a ``FitWarning`` says if its verdict
    found a problem.

    Args:
        result: From ``identify``, ``fit``, ``sample`` or ``load``. At most 8,000 draws are used.
        risk: The probability of an unstable loop that you accept, at most 0.5. To be checked, it
            must be at least 4 over the effective sample size.
        derivative: Allow derivative action, up to ``Td = Ti / 4``, if it helps.
        sensitivity: The limit on the peak of ``|1 / (1 + L)|``, from 1.2 for a gentle loop to 2
            for a tight one. Half of the draws meet it, and keep the peak of ``|L / (1 + L)|``
            half as far above 1. Nine in ten keep the first peak within twice as far above 1.
        max_gain: A limit on ``|Kc|``, to spare the actuator the sensor's noise.
        sign: 1 or -1, if you know whether more input raises or lowers the output in the end.
            The draws that disagree are then left out.
        pair: Among several signals, the positions ``(output, input)`` of the loop. The other
            inputs stay still, so the risk does not hold once a second loop is closed.

    Raises:
        ValueError: If the record does not determine the plant, the chains of ``identify`` have not
            converged, no setting meets the request, or the draws are too few to check it.
    """
    check_result("result", result)
    output, input = _as_pair(result, pair)
    result._check_determined(output, input)
    if (risk := as_positive("risk", risk)) > 0.5:
        raise ValueError(f"risk is a probability of at most 0.5, such as 0.01, not {risk:g}.")
    if not 1.1 <= (sensitivity := as_positive("sensitivity", sensitivity)) <= 10:
        raise ValueError(f"sensitivity must be from 1.1 to 10, such as 1.6, not {sensitivity:g}.")
    derivative = as_switch("derivative", derivative)
    if sign not in (None, 1, -1) or isinstance(sign, bool):
        raise ValueError(f"sign must be 1, -1 or None, not {sign!r}.")
    limit = np.inf if max_gain is None else as_positive("max_gain", max_gain)
    verdict = result.diagnostics
    if verdict._unconverged and (not isinstance(result, Posterior) or result.chosen):
        raise ValueError(f"No risk can be stated from these draws. {verdict._unconverged[0]}")
    curves = nyquist.curves(result._thinned(2 * _MOST_DRAWS)._plants(output), input)
    tuning, kept_back = _halves(curves, sign)
    worth = len(kept_back.sign) * min(1, verdict.ess / len(curves.sign))
    if not worth * risk >= 2:
        raise ValueError(
            f"A risk of {risk:g} is too small to check: that takes {2 / risk:,.0f} independent "
            f"draws, and those kept back (at most {_MOST_DRAWS:,}) are worth {worth:,.0f}. "
            "Accept a larger risk, or sample for longer."
        )
    tuned, count = tuner(tuning, sensitivity, derivative, limit), len(tuning.sign)
    # No setting saves a draw of the wrong sign, so those are charged to the risk first.
    lost = count - max(np.sum(tuning.sign > 0), np.sum(tuning.sign < 0))
    for share in _ATTEMPTS if lost <= risk * count else ():
        if (found := tuned(lost + share * (risk * count - lost))) is None:
            break
        peaks, gain_margins, phase_margins = nyquist.margins(found.loop(kept_back))
        if (seen := float(np.isinf(peaks).mean())) <= risk:
            if not verdict.ok:
                text = f"The risk is only as sound as the fit. {verdict!r}"
                warnings.warn(text, FitWarning, stacklevel=2)
            # Clopper and Pearson's limit, for the effective draws and for every possible attempt.
            confidence = 1 - 0.05 / len(_ATTEMPTS)
            bound = special.betaincinv(seen * worth + 1, (1 - seen) * worth, confidence)
            return Controller(
                Kc=found.Kc,
                Ti=found.Ti * result.dt,
                Td=found.Td * result.dt,
                dt=result.dt,
                risk=seen,
                risk_bound=float(bound),
                sensitivity=peaks,
                gain_margin=gain_margins,
                phase_margin=phase_margins,
                _slowdown=(tuned(count) or found).action / found.action,
                _labels=result.labels.path(output, input),
                _diagnostics=verdict,
            )
    raise _no_controller(np.r_[tuning.sign, kept_back.sign], risk, sensitivity, derivative)


def _halves(curves: Curves, sign: int | None) -> tuple[Curves, Curves]:
    """The draws that tune and those that check, without any that contradict ``sign``."""
    # The halves share no chain, or for identify no group of chains, unless their number is odd.
    first = np.arange(len(curves.sign)) < len(curves.sign) // 2
    possible = (curves.sign == sign) | (sign is None)
    tuning, kept_back = curves.take(first & possible), curves.take(~first & possible)
    if min(len(tuning.sign), len(kept_back.sign)) < first.sum() / 10:
        raise ValueError(
            f"The record contradicts sign={sign}: only {possible.mean():.1%} of the draws agree."
        )
    return tuning, kept_back


def _no_controller(
    signs: np.ndarray, risk: float, sensitivity: float, derivative: bool
) -> ValueError:
    """The likeliest reason why no setting met the request."""
    doubt = 1 - max(np.mean(signs > 0), np.mean(signs < 0))
    if doubt > risk / 2:
        return ValueError(
            f"The sign of the gain is in doubt, so no controller was found for a risk of {risk:g}. "
            f"The gain is zero or of the rarer sign in {doubt:.2%} of the draws, and there any "
            "integral action is unstable. If you know the sign, pass sign=1 or sign=-1. If not, "
            "record a longer step, or accept a larger risk."
        )
    return ValueError(
        f"No PI{'D' if derivative else ''} controller was found for a risk of {risk:g} with a "
        f"peak sensitivity of {sensitivity:g}. The draws may disagree too much, or the plant may "
        "be unstable or barely damped. Record more data, or loosen risk, sensitivity, derivative "
        "or max_gain."
    )


def _as_pair(result: Result, pair: Any) -> tuple[int, int]:
    """The positions of the loop's output and input."""
    d_u, d_y = (signal.shape[1] for signal in result.records[0])
    if not d_u:
        raise ValueError("This model has no input, so there is nothing for a controller to move.")
    pair = (0, 0) if pair is None and d_u == d_y == 1 else pair
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(
            f"A loop has one output and one input, and this model has {d_y} and {d_u}. Choose them "
            f"by position, as in pair=(0, 0), not pair={pair!r}."
        )
    i = as_count("The output in pair", pair[0], minimum=0, maximum=d_y - 1)
    j = as_count("The input in pair", pair[1], minimum=0, maximum=d_u - 1)
    return i, j
