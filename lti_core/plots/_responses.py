"""What a result shows: its responses, poles and zeros, predictions and residuals."""

from typing import Any

import numpy as np

from lti_core._base.arguments import as_count, as_records, as_signal, is_record
from lti_core._posterior.posterior import Posterior
from lti_core._posterior.result import Result, check_result
from lti_core.plots import _panels
from lti_core.plots._panels import ABOVE, BLUE, GREY, ORANGE

_LONGEST_DEFAULT = 20_000


def step(posterior: Result, count: int | None = None, *, ax: Any = None) -> Any:
    """The change of each output after a unit step in each input, in ``(d_y, d_u)`` panels.

    ``count`` is the number of samples; by default enough for most draws to settle.
    """
    return _response(posterior, count, ax, "step")


def impulse(posterior: Result, count: int | None = None, *, ax: Any = None) -> Any:
    """The response to a unit pulse one sample long, the Markov parameters; see ``step``."""
    return _response(posterior, count, ax, "impulse")


def _check_has_input(posterior: Result) -> None:
    check_result("posterior", posterior)
    if not posterior.labels.inputs:
        raise ValueError("This model has no input, so it has no response to show.")


def _response(posterior: Result, count: int | None, ax: Any, kind: str) -> Any:
    _check_has_input(posterior)
    settling, labels = 5 * posterior._slowest_time(), posterior.labels
    if count is None:
        count = int(posterior._usual_delays().max()) + posterior._usual_order()
        count += int(np.clip(settling, 10, _LONGEST_DEFAULT))
    count = as_count("count", count, minimum=2)
    draws = _panels.for_drawing(posterior, count).markov_parameters(count)
    draws = draws.cumsum(axis=1) if kind == "step" else draws
    d_y, d_u = draws.shape[2:]
    axes = _panels.grid(ax, d_y, d_u, (max(7, 3 * d_u), 1 + 2.2 * d_y), sharex=True)
    time, marker = posterior.dt * np.arange(count), "." if count <= 60 else ""
    for (i, j), panel in np.ndenumerate(axes):
        panel.axhline(0, color=GREY, linewidth=0.6)
        _panels.band(panel, time, draws[:, :, i, j], marker=marker)
        _panels.name_channel(panel, posterior, i, j)
        axes[-1, j].set_xlabel(_panels.time_axis(labels, posterior.dt), parse_math=False)
        label = _panels.with_unit(f"{kind} response", unit := labels.gain_unit(i, j))
        panel.set_ylabel("" if j and not unit else label, parse_math=False)
    axes[0, 0].legend()
    return _panels.squeezed(axes)


def bode(posterior: Result, frequencies: Any = None, *, ax: Any = None) -> Any:
    """Magnitude above phase, delay included, in ``(2 d_y, d_u)`` panels.

    ``frequencies`` are in radians a time unit; by default they run from well below the slowest
    pole up to the Nyquist frequency, ``π / dt``. Any that are not determined are left blank.
    """
    _check_has_input(posterior)
    delays, labels = posterior._usual_delays().astype(int), posterior.labels
    dt, (d_y, d_u) = posterior.dt, delays.shape
    if frequencies is None:
        angles = np.geomspace(min(1 / posterior._slowest_time(), 0.6) / 20, np.pi, 250)
        # A sharp resonance would fall between the points of a fixed grid.
        peaks = np.median(np.abs(np.angle(posterior._stable_poles())), axis=0)
        frequencies = np.union1d(angles, peaks[peaks > angles[0]]) / dt
    omega = np.sort(as_signal("frequencies", np.atleast_1d(frequencies), 1)[:, 0])
    if omega[0] <= 0 or omega[-1] * dt > np.pi * (1 + 1e-9):
        raise ValueError(f"frequencies must be positive and at most π / dt = {np.pi / dt:.6g}.")
    turns = dt * omega[:, None, None] * delays
    known = np.array(
        [posterior.limits.determined(i, j, dt * omega) for i, j in np.ndindex(d_y, d_u)]
    )
    if known.sum(axis=1).max() < 3 and not known.all():
        posterior._check_determined()
    response = _panels.for_drawing(posterior, len(omega))._frequency_response(dt * omega)
    response *= np.exp(1j * turns)
    # Each draw takes the branch nearest the mean phase. The delay turns too fast to unwrap.
    centre = np.unwrap(np.angle(np.exp(1j * np.angle(response)).mean(axis=0)), axis=0)
    phase = centre + np.angle(response * np.exp(-1j * centre)) - turns
    axes = _panels.grid(ax, 2 * d_y, d_u, (max(7, 3 * d_u), 0.8 + 3.6 * d_y), sharex=True)
    for i, j in np.ndindex(d_y, d_u):
        upper, lower = axes[2 * i : 2 * i + 2, j]
        shown = np.where(known[i * d_u + j], omega, np.nan)
        _panels.band(upper, shown, np.abs(response[:, :, i, j]))
        _panels.band(lower, shown, np.degrees(phase[:, :, i, j]))
        _panels.name_channel(upper, posterior, i, j)
        upper.set(xscale="log", yscale="log")
        label = _panels.with_unit("magnitude", unit := labels.gain_unit(i, j))
        upper.set_ylabel("" if j and not unit else label, parse_math=False)
        _panels.plain_log_labels(upper)
        lower.set(xscale="log", ylabel="" if j else "phase (degrees)")
        axes[-1, j].set_xlabel(_panels.frequency_axis(labels, dt), parse_math=False)
    axes[0, 0].legend()
    return _panels.squeezed(axes)


_FURTHEST_ZERO = 2.0


def poles(posterior: Posterior, *, ax: Any = None) -> Any:
    """The poles and zeros of the draws, with the unit circle, in one panel.

    The delay's poles at 0 are left out. The legend says how many zeros lie beyond the view.
    """
    _panels.check_single_model(posterior)
    few = _panels.for_drawing(posterior)
    roots, zeros = few.poles().ravel(), few.zeros().ravel()
    panel = _panels.grid(ax, 1, 1, (4.6, 4.8)).item()
    near = zeros[np.abs(zeros) <= _FURTHEST_ZERO]
    reach = 1.1 * max(1.0, np.abs(roots).max(), np.abs(near).max(initial=0))
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    panel.plot(circle.real, circle.imag, color=GREY, linewidth=0.8)
    panel.axhline(0, color=GREY, linewidth=0.4)
    panel.axvline(0, color=GREY, linewidth=0.4)
    style = {"s": 9, "alpha": 0.3, "linewidths": 0.6, "zorder": 2}
    if len(zeros):
        hidden = np.mean(np.maximum(np.abs(zeros.real), np.abs(zeros.imag)) > reach)
        label = f"zeros ({max(100 * hidden, 1):.0f} % out of view)" if hidden else "zeros"
        panel.scatter(zeros.real, zeros.imag, c="none", edgecolors=ORANGE, label=label, **style)
    panel.scatter(roots.real, roots.imag, marker="x", color=BLUE, label="poles", **style)
    panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    panel.set(xlabel="real part", ylabel="imaginary part")
    panel.locator_params(nbins=5)
    for handle in panel.legend(ncols=2, markerscale=2, **ABOVE).legend_handles:
        handle.set_alpha(1)
    return panel


def prediction(
    posterior: Result, u: Any, y: Any = None, start: int | None = None, *, ax: Any = None
) -> Any:
    """Measured outputs beside the model's, in one panel for each output.

    A record seldom begins at rest, so the samples before ``start`` serve only to find the state.
    From there the *simulation* sees the input alone, and its band is the 90 % forecast interval,
    noise included; the *one-step* prediction also sees the outputs so far. The legend gives the
    fit of each posterior mean over those samples, ``100 (1 - |y - ŷ| / |y - mean(y)|)``: 100 is
    perfect and 0 no better than a constant.

    Args:
        posterior: The fit to judge.
        u: The input, ``(T, d_u)``; or a ``Record``, with no ``y``.
        y: The output, ``(T, d_y)``. NaN is a missing value.
        start: The first sample that is predicted. If the record goes on from the fitted one, pass
            all of it, and the first held-out sample here. By default the delay plus a tenth of
            the record, or plus twice the order if that is more.
        ax: Axes to draw on.
    """
    check_result("posterior", posterior)
    labels, delay = posterior.labels, int(posterior._usual_delays().max(initial=0))
    (u, y), d_y = posterior._as_record(u, y), len(labels.outputs)
    if start is None:
        start = delay + max(len(y) // 10, 2 * posterior._usual_order())
    start = as_count("start", start, minimum=delay + 1)
    if (np.sum(~np.isnan(y[start:]), axis=0) < 2).any():
        raise ValueError(
            f"y needs at least two values of each output from sample {start} (start) on, "
            f"and it has {len(y)} samples."
        )
    axes = _panels.grid(ax, d_y, 1, (7, 0.8 + 2.7 * d_y), sharex=True)
    few, blind = _panels.for_drawing(posterior, len(y)), y.copy()
    blind[start:] = np.nan
    simulated, ahead = (few.predict(u, seen).mean(axis=0)[start:] for seen in (blind, y))
    low, high = np.quantile(few.forecast(u[:start], y[:start], u[start:]), [0.05, 0.95], axis=0)
    time = posterior.dt * np.arange(len(y))
    shown = max(start - max((len(y) - start) // 4, 5), 0)
    for i, panel in enumerate(axes[:, 0]):
        panel.plot(time[shown:], y[shown:, i], ".", color="black", markersize=3, label="measured")
        for name, mean, color in (("simulation", simulated, BLUE), ("one step", ahead, ORANGE)):
            label = f"{name}: {_fit_text(y[start:, i], mean[:, i])}"
            panel.plot(time[start:], mean[:, i], color=color, zorder=1.5, label=label)
        shade = {"color": BLUE, "alpha": 0.2, "linewidth": 0, "label": "90 % forecast"}
        panel.fill_between(time[start:], low[:, i], high[:, i], **shade)
        panel.axvline(time[start], color=GREY, linestyle=":", linewidth=1)
        label = _panels.with_unit(labels.outputs[i], labels.output_units[i])
        panel.set_ylabel(label, parse_math=False)
        panel.legend(ncols=4, fontsize="small", columnspacing=1, handlelength=1.4, **ABOVE)
    axes[-1, 0].set_xlabel(_panels.time_axis(labels, posterior.dt), parse_math=False)
    return _panels.squeezed(axes)


def _fit_text(y: np.ndarray, predicted: np.ndarray) -> str:
    if np.nanmin(y) == np.nanmax(y):
        return "no fit (constant output)"
    return f"fit {100 * (1 - np.sqrt(np.nanmean((y - predicted) ** 2)) / np.nanstd(y)):.1f} %"


def residuals(
    posterior: Posterior, u: Any = None, y: Any = None, lags: int = 20, *, ax: Any = None
) -> Any:
    """One-step prediction errors and their correlations, in ``(d_y, 2 + d_u)`` panels.

    A row shows the errors over time, their autocorrelation, and their correlation with each
    input so many samples earlier. White errors keep within the dashed lines at about 19 lags
    in 20. Correlation at a positive lag points to missed dynamics, and at a negative lag to
    feedback. The first samples of a record, which find the state, are left out.

    Args:
        posterior: The fit to judge.
        u: The input, a list of them or a ``Record``; by default the fitted records.
        y: The output, likewise.
        lags: The largest lag, in samples; at most half the longest record is used.
        ax: Axes to draw on.
    """
    _panels.check_single_model(posterior)
    d_y, d_u, lags = posterior.systems.outputs, posterior.systems.inputs, as_count("lags", lags)
    if u is None and y is None:
        records = list(posterior.records)
    elif is_record(u) or hasattr(u, "columns"):
        records = [posterior._as_record(u, y)]
    else:
        records = as_records(u, y, d_u, d_y)
    lags = max(min(lags, max(len(y) for _, y in records) // 2), 1)
    inputs, errors = _errors(posterior, records, lags)
    counts = np.sum(~np.isnan(errors[0]), axis=0)
    if counts.min() < 4:
        raise ValueError("y has too few values left after the samples that find the state.")
    axes = _panels.grid(ax, d_y, 2 + d_u, (2.5 * (2 + d_u), 0.6 + 2.1 * d_y))
    time, shifts = posterior.dt * np.arange(len(inputs)), np.arange(-lags, lags + 1)
    for i, (first, *others) in enumerate(axes):
        error = errors[:, :, i]
        first.axhline(0, color=GREY, linewidth=0.6)
        _panels.band(first, time, error, linewidth=0.7, marker=".", markersize=1.5)
        first.set(title="one-step error", xlabel=_panels.time_axis(posterior.labels, posterior.dt))
        first.set_ylabel("output" if d_y == 1 else f"output {i}")
        for j, panel in enumerate(others):
            other, at = (inputs[None, :, j - 1], shifts) if j else (error, shifts[lags + 1 :])
            _panels.band(panel, at, _correlations(error, other, at), marker=".", linewidth=0.8)
            for limit in np.array([-1.96, 1.96]) / np.sqrt(counts[i]):
                panel.axhline(limit, color=GREY, linestyle="--", linewidth=0.8)
            source = "the input" if d_u == 1 else f"input {j - 1}"
            title = f"correlation with {source}" if j else "autocorrelation"
            panel.set(title=title, xlabel="lag (samples)")
    return _panels.squeezed(axes)


def _errors(posterior: Posterior, records: Any, gap: int) -> tuple[np.ndarray, np.ndarray]:
    """Inputs and each draw's errors, with NaN between records so that no lag spans two."""
    few = _panels.for_drawing(posterior, sum(len(y) + gap for _, y in records))
    inputs, errors = [], []
    for u, y in records:
        error = y - few.predict(u, y)
        error[:, : max(few.delay, default=0)] = np.nan
        error[:, np.cumsum(~np.isnan(error[0]), axis=0) <= few.systems.order] = np.nan
        inputs.append(np.pad(u, ((0, gap), (0, 0)), constant_values=np.nan))
        errors.append(np.pad(error, ((0, 0), (0, gap), (0, 0)), constant_values=np.nan))
    return np.concatenate(inputs)[:-gap], np.concatenate(errors, axis=1)[:, :-gap]


def _correlations(later: np.ndarray, earlier: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """``(draws, lags)``: the sample correlation of ``later[t]`` with ``earlier[t - lag]``."""

    def unit(x: np.ndarray) -> np.ndarray:
        # Taking a value off first makes a constant signal exactly zero.
        x = x - np.nanmax(x, axis=1, keepdims=True)
        x = np.nan_to_num(x - np.nanmean(x, axis=1, keepdims=True))
        return x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), np.finfo(float).tiny)

    reach, rows = np.abs(lags).max(), later.shape[1]
    later, earlier = unit(later), np.pad(unit(earlier), ((0, 0), (reach, reach)))
    return np.stack([np.vecdot(later, earlier[:, reach - k :][:, :rows]) for k in lags], axis=1)
