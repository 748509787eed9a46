"""The names of signals, and the short table that a result shows of itself, as text and as HTML."""

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping
from string import ascii_lowercase
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lti_core._posterior.verdict import Diagnostics


class Labels(NamedTuple):
    """One entry for each channel; an unknown unit is empty."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    input_units: tuple[str, ...]
    output_units: tuple[str, ...]
    time_unit: str

    @classmethod
    def numbered(cls, inputs: int, outputs: int) -> "Labels":
        names = [
            tuple(side if count == 1 else f"{side} {k}" for k in range(count))
            for side, count in (("input", inputs), ("output", outputs))
        ]
        return cls(names[0], names[1], ("",) * inputs, ("",) * outputs, "")

    def pair(self, output: int, input: int) -> str:
        return f"{self.inputs[input]} to {self.outputs[output]}"

    def path(self, output: int, input: int) -> "Labels":
        """Those of one input and one output alone."""
        units = (self.input_units[input],), (self.output_units[output],)
        return Labels((self.inputs[input],), (self.outputs[output],), *units, self.time_unit)

    def gain_unit(self, output: int, input: int) -> str:
        """Empty unless both units are known."""
        top, bottom = self.output_units[output], self.input_units[input]
        return f"{top} per {bottom}" if top and bottom else ""

    def input(self, index: int) -> str:
        """An input's name as it stands in a sentence."""
        return "the input" if self.inputs[index] == "input" else self.inputs[index]

    def output(self, index: int) -> str:
        return "the output" if self.outputs[index] == "output" else self.outputs[index]


_COLUMNS, WITHHELD = ("median", "5%", "95%"), "not determined"
_NEARLY_ALL, _ROUNDING = 0.95, 1e-12
_LETTERS = [first + last for first in ("", *ascii_lowercase) for last in ascii_lowercase]


def _matched(poles: np.ndarray) -> np.ndarray:
    """For each pole of a central draw, where each draw has the pole that corresponds to it."""
    ordered, places = np.sort_complex(poles), np.arange(poles.shape[1])
    centre = np.median(ordered.real, axis=0) + 1j * np.median(ordered.imag, axis=0)
    central = poles[np.abs(ordered - centre).sum(axis=1).argmin()]
    # A pair is as near to two real poles either way round, and then keeps its order.
    ties = 1e-12 * np.subtract.outer(places, places) ** 2
    costs = (np.abs(np.subtract.outer(central, own)) ** 2 + ties for own in poles)
    return np.array([optimize.linear_sum_assignment(cost)[1] for cost in costs])


def pole_times(poles: np.ndarray, dt: float) -> dict[str, np.ndarray]:
    """The time constant or the doubling time of each pole, and the period of each pair.

    A row follows one mode through the draws. It has the mode's number among ``poles``, which are
    sorted by modulus. Modes that swap places there come last, by rising frequency, as a, b, ...
    """
    places = _matched(poles)
    poles = np.take_along_axis(poles + 0j, places, axis=1)
    numbers = np.median(places, axis=0).astype(int)
    swaps = np.mean(places == numbers, axis=0) < _NEARLY_ALL
    paired = np.mean(poles.imag > 0, axis=0) > _NEARLY_ALL
    with np.errstate(divide="ignore"):
        growth, periods = np.log(np.abs(poles)), 2 * np.pi * dt / np.abs(np.angle(poles))
        times = np.where(growth < 0, -dt / growth, np.inf)
        doublings = np.where(growth > 0, dt * np.log(2) / growth, np.inf)
    rows, letters = {}, iter(_LETTERS)
    for k in np.lexsort((numbers, np.where(swaps, -np.median(periods, axis=0), 0), swaps)):
        if k and paired[k - 1]:
            continue
        number = next(letters) if swaps[k] else numbers[k]
        name = f"pole {number}"
        if paired[k]:
            name = f"pair {number}" if swaps[k] else f"poles {number} and {numbers[k] + 1}"
        elif np.mean((poles[:, k].imag == 0) & (poles[:, k].real < 0)) > 0.5:
            name += " (negative)"
        if np.mean(growth[:, k] > _ROUNDING) > 0.5:
            rows[f"doubling time, {name}"] = doublings[:, k]
        else:
            rows[f"time constant, {name}"] = times[:, k]
        if paired[k]:
            rows[f"period, {name}"] = periods[:, k]
    return rows


def _cells(values: np.ndarray) -> list[str]:
    """The median and the 90 % interval, with digits enough to tell them apart."""
    numbers = np.quantile(values, [0.5, 0.05, 0.95], method="nearest")
    digits = 3
    while digits < 10 and len({f"{x:.{digits}g}" for x in numbers}) < len(set(numbers)):
        digits += 1
    return [f"{float(f'{x:.{digits}g}'):.{max(digits, 6)}g}" for x in numbers]


class Page(NamedTuple):
    """A title, the draws behind each row, some paragraphs, and a verdict. All text is plain."""

    title: str
    figures: Mapping[str, np.ndarray | None]
    """``None`` stands for a figure that the record does not determine."""
    paragraphs: list[str]
    diagnostics: Diagnostics
    by_nuts: bool = False

    @property
    def _verdict(self) -> str:
        verdict, count = self.diagnostics, len(self.diagnostics.problems)
        found = f"{count} problem{'' if count == 1 else 's'}" if count else "no problem found"
        return f"Verdict: {found} ({verdict._figures(self.by_nuts)})."

    def _text_table(self) -> list[str]:
        cells = {name: _cells(v) for name, v in self.figures.items() if v is not None}
        columns = zip(_COLUMNS, *cells.values(), strict=True)
        widths = [max(map(len, column)) + 2 for column in columns]
        rows = {name: "".join(map(str.rjust, own, widths)) for name, own in cells.items()}
        withheld, first = f"  {WITHHELD}".rjust(sum(widths)), max(map(len, self.figures))
        head = " " * first + "".join(map(str.rjust, _COLUMNS, widths))
        return [head, *(name.ljust(first) + rows.get(name, withheld) for name in self.figures)]

    def _html_table(self) -> str:
        head = "<td></td>" + "".join(f'<th scope="col">{name}</th>' for name in _COLUMNS)
        body = ""
        for name, values in self.figures.items():
            if values is None:
                cells = f'<td colspan="{len(_COLUMNS)}">{WITHHELD}</td>'
            else:
                cells = "".join(f"<td>{cell}</td>" for cell in _cells(values))
            label = f'<th scope="row" style="text-align: left">{html.escape(name)}</th>'
            body += f"<tr>{label}{cells}</tr>"
        parts = f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
        return f'<table class="dataframe">{parts}</table>'

    def as_text(self) -> str:
        lines = self._text_table() if self.figures else []
        lines += [textwrap.fill(text, 88) for text in self.paragraphs]
        return "\n".join([self.title, *lines, self._verdict, *self.diagnostics._bullets])

    def as_html(self) -> str:
        table = self._html_table() if self.figures else ""
        text = "".join(f"<p>{html.escape(line)}</p>" for line in [*self.paragraphs, self._verdict])
        items = "".join(f"<li>{html.escape(line)}</li>" for line in self.diagnostics._sentences)
        # These classes keep MathJax from reading a name with dollar signs as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{html.escape(self.title)}</strong></p>{table}"
            f"{text}{f'<ul>{items}</ul>' if items else ''}</div>"
        )


class Printable(ABC):
    """Whatever shows itself as a ``Page``."""

    @abstractmethod
    def _page(self) -> Page: ...

    def __repr__(self) -> str:
        return self._page().as_text()

    def _repr_html_(self) -> str:
        return self._page().as_html()
