"""The family of models that is averaged over, in the coordinates that the sampler uses.

A model is a collection of parts: poles, a delay, a drift, and so on. It is written as the
``counts`` of each kind of part, and the parts' coordinates ``z``, which are standard normal under
the prior. Parts of one kind are sorted by their first coordinate. ``prior.py`` has all the numbers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lti_core._base.linalg import log_normal
from lti_core._lab.averaging import values as compiled
from lti_core._lab.averaging.prior import Prior, pair_poles, prior_for, real_pole

PLANT_POLES = ("real", "pair", "integrator", "unstable real", "unstable pair")
NOISE_POLES = ("noise real", "noise pair", "random walk")


class Models(NamedTuple):
    """Points of a ``Family``, one in each row."""

    counts: np.ndarray
    z: np.ndarray


class Kind(NamedTuple):
    """A kind of part: how many coordinates one has, how many there may be, and where they lie."""

    width: int
    most: int
    first: int


@dataclass(frozen=True)
class Family:
    """The choices that are open. ``None`` leaves one to the data."""

    rows: int
    """The length of the longest record."""
    delays: Sequence[np.ndarray | None]
    """For each input, the delays that it may have."""
    orders: Sequence[int]
    """An integrator and an unstable pole count too."""
    noise_orders: Sequence[int]
    starts: Sequence[int]
    integrator: bool | None = None
    feedthrough: bool | None = None
    drift: bool | None = None
    unmodelled: bool | None = None
    unstable: bool | None = False
    pole_prior: Callable[[np.ndarray], np.ndarray] | None = None
    """The log density of ``(count, n)`` coefficients, to replace our own prior on the poles."""
    condition: Callable[[np.ndarray], np.ndarray] | None = None
    """From ``values``, an event on which the prior is conditioned."""
    windows: Sequence[int] | None = None
    """For each input, a limit on an open delay, in place of the table's."""
    favours_pairs: bool = False
    """Whether the table's weight per pair applies. A ``pole_prior`` overrides it."""
    deviations: bool = False
    """Whether the signals may be deviations from a point of rest, with little or no offset."""
    collinear: bool = False
    """Whether the inputs nearly move together, so that none may be presumed weak."""

    @property
    def prior(self) -> Prior:
        return prior_for(self.rows)

    @property
    def sections(self) -> int:
        """How many sections the unmodelled dynamics of each input have."""
        return self.prior["sections, many inputs" if len(self.delays) > 2 else "sections"]

    def window(self, i: int) -> int:
        """The longest delay that this input may have, if it is open."""
        return self.prior["longest delay"] if self.windows is None else self.windows[i]

    def each_input(self, kind: str) -> list[str]:
        """The names of the kinds ``"delay"`` or ``"weak"``, which each input has to itself."""
        return [f"{kind} {i}" for i in range(len(self.delays))]

    @cached_property
    def kinds(self) -> dict[str, Kind]:
        """In the order of the columns of ``counts``."""
        n, p = max(self.orders), max(self.noise_orders)
        shapes = {"real": (1, n), "pair": (2, n // 2), "integrator": (1, 1), "feedthrough": (0, 1)}
        shapes |= {"unstable real": (1, 2), "unstable pair": (2, 1)}
        shapes |= {"size": (1, 1), "unmodelled": (4, 1), "at zero": (0, 1), "transient": (1, 1)}
        shapes |= {"scale": (1, 1), "small offset": (1, 1), "ramp": (1, 1), "random walk": (1, 1)}
        shapes |= {"noise real": (2, p), "noise pair": (3, p // 2)}
        shapes |= dict.fromkeys(self.each_input("delay") + self.each_input("weak"), (1, 1))
        firsts = np.cumsum([0, *(width * most for width, most in shapes.values())]).tolist()
        return {name: Kind(*shapes[name], firsts[k]) for k, name in enumerate(shapes)}

    @cached_property
    def layout(self) -> np.ndarray:
        """The ``kinds``, as rows."""
        return np.array(list(self.kinds.values()))

    @cached_property
    def owners(self) -> tuple[np.ndarray, np.ndarray]:
        """For each coordinate: its kind, and which part of that kind it belongs to."""
        parts = [np.repeat(np.arange(kind.most), kind.width) for kind in self.kinds.values()]
        kinds = [np.full(len(own), k) for k, own in enumerate(parts)]
        return np.concatenate(kinds), np.concatenate(parts)

    def index(self, *names: str) -> list[int]:
        """The columns of ``counts`` for these kinds."""
        return [list(self.kinds).index(name) for name in names]

    def active(self, counts: np.ndarray) -> np.ndarray:
        """Which coordinates belong to parts that are present."""
        return counts[..., self.owners[0]] > self.owners[1]

    def parts(self, name: str, z: np.ndarray) -> np.ndarray:
        """``(count, most, width)``, a view of one kind's coordinates."""
        width, most, first = self.kinds[name]
        return z[:, first : first + width * most].reshape(len(z), most, width)

    def stable_order(self, counts: np.ndarray) -> np.ndarray:
        return counts[:, self.index("real", "pair")] @ np.array([1, 2])

    def tidied(self, counts: np.ndarray, z: np.ndarray) -> np.ndarray:
        """With the parts of each kind sorted, and zeros for those that are absent."""
        z = z.copy()
        compiled.tidy(self.layout, counts, z)
        return z

    def order_weights(self, order: np.ndarray) -> np.ndarray:
        prior = self.prior
        static = prior["weight of order 0"] if self.delays else 1
        weights = np.where(order == 0, static, prior["weight per pole"] ** order)
        return np.where(np.isin(order, self.orders), weights, 0)

    def noise_weights(self, order: np.ndarray, walks: np.ndarray) -> np.ndarray:
        """The prior weight of each number of noise poles, beside a random walk or not."""
        prior, allowed = self.prior, np.isin(order, self.noise_orders)
        # Unless drift was asked for, a random walk takes the place of a pole.
        if not self.drift:
            most = max(prior["highest noise order"], min(self.noise_orders) + 1)
            allowed &= order + walks <= most
        return np.where(allowed, prior["weight per noise pole"] ** order, 0)

    def _switch(self, name: str, setting: bool | None = None) -> np.ndarray:
        """The probabilities that a part is absent, and present."""
        chance = self.prior[f"P({name})"] if setting is None else float(setting)
        return np.array([1 - chance, chance])

    def _pole_tables(self) -> dict[tuple[str, ...], np.ndarray]:
        """The weight of an order is split evenly among its possible numbers of stable pairs."""
        shape = [self.kinds[name].most + 1 for name in PLANT_POLES]
        reals, pairs, integrator, growing, swinging = np.indices(shape)
        unstable = growing + 2 * swinging
        stable, runaway = self._switch("unstable", self.unstable)
        plant = self.order_weights(reals + 2 * pairs + integrator + unstable)
        plant *= np.select([unstable == 0, unstable <= 2], [stable, runaway])
        plant /= reals // 2 + pairs + 1
        plant *= self._switch("integrator", self.integrator)[integrator]
        if self.favours_pairs and self.pole_prior is None:
            plant *= self.prior["weight per pair"] ** pairs
        reals, pairs, walks = np.indices([self.kinds[name].most + 1 for name in NOISE_POLES])
        noise = self.noise_weights(reals + 2 * pairs, walks) / (reals // 2 + pairs + 1)
        return {PLANT_POLES: plant, NOISE_POLES: noise * self._switch("random walk", self.drift)}

    @cached_property
    def _tables(self) -> list[tuple[list[int], np.ndarray]]:
        """Independent groups of kinds, each with the probabilities of its counts."""
        prior = self.prior
        ways = ("rest at first input", "rest at zero input", "unknown initial state")
        first, zero, unknown = (
            prior[f"P({way})"] if start in self.starts else 0 for start, way in enumerate(ways)
        )
        groups = self._pole_tables() | {
            ("at zero", "transient"): np.array([[first, unknown], [zero, 0]]),
            ("feedthrough",): self._switch("feedthrough", self.feedthrough),
            ("small offset",): self._switch("small offset", None if self.deviations else False),
            ("ramp",): self._switch("ramp", self.drift),
            ("unmodelled",): self._switch("unmodelled dynamics", self.unmodelled),
            ("size",): self._switch("size", bool(self.delays)),
            ("scale",): self._switch("scale", True),
        }
        sparse = len(self.delays) > 1 and not self.collinear
        weak = self._switch("weak input", None if sparse else False)
        groups |= {(name,): weak for name in self.each_input("weak")}
        for i, allowed in enumerate(self.delays):
            absent = prior["P(no delay)"] if allowed is None else 1 / len(allowed)
            groups[(f"delay {i}",)] = np.array([absent, 1 - absent])
        return [(self.index(*names), table / table.sum()) for names, table in groups.items()]

    @cached_property
    def count_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest count of each kind."""
        low, high = np.zeros((2, len(self.kinds)), int)
        for kinds, table in self._tables:
            possible = np.argwhere(table > 0)
            low[kinds], high[kinds] = possible.min(axis=0), possible.max(axis=0)
        return low, high

    def draw(self, count: int, rng: np.random.Generator) -> Models:
        counts = np.zeros((count, len(self.kinds)), int)
        for kinds, table in self._tables:
            cells = rng.choice(table.size, count, p=table.ravel())
            counts[:, kinds] = np.transpose(np.unravel_index(cells, table.shape))
        return Models(counts, self.tidied(counts, rng.normal(size=(count, len(self.owners[0])))))

    @cached_property
    def _log_tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log density at ``z = 0``, all groups end to end; their strides and offsets."""
        strides, parts = np.zeros((len(self.kinds), len(self._tables)), int), []
        for group, (kinds, table) in enumerate(self._tables):
            counts = np.indices(table.shape).reshape(len(kinds), -1)
            strides[kinds, group] = np.array(table.strides) // table.itemsize
            normal = self.layout[kinds, 0] @ counts * np.log(2 * np.pi) / 2
            orderings = special.gammaln(counts + 1).sum(axis=0)
            parts.append(special.xlogy(1, table.ravel()) + orderings - normal)
        return np.concatenate(parts), strides, np.cumsum([0, *map(len, parts[:-1])])

    def log_prior(self, counts: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The log density of tidy models."""
        table, strides, offsets = self._log_tables
        total = table[counts @ strides + offsets].sum(axis=1) - np.einsum("kj,kj->k", z, z) / 2
        if self.pole_prior is None and self.condition is None:
            return total
        rows = np.flatnonzero(np.isfinite(total))
        with np.errstate(divide="ignore"):
            if self.pole_prior is not None:
                total[rows] += self._log_pole_ratio(self.pole_prior, counts[rows], z[rows])
            if self.condition is not None:
                total[rows] += np.log(self.condition(self.values(counts[rows], z[rows])))
        return total

    def _log_pole_ratio(
        self, density: Callable[[np.ndarray], np.ndarray], counts: np.ndarray, z: np.ndarray
    ) -> np.ndarray:
        """The density of ``z`` under a prior on the coefficients, over that under our own."""
        reals, pairs = counts[:, self.index("real", "pair")].T
        real, pair, step = self.parts("real", z), self.parts("pair", z), 1e-6
        poles, ratio = self.values(counts, z)["poles"], np.zeros(len(z))
        # The Jacobian from z to the poles, by differences; Vandermonde's leads on to coefficients.
        reached = (real_pole(self.prior, special.ndtr(real + h)) for h in (step, 0))
        slopes, steps = np.subtract(*reached) / step, step * np.array([[0, 0], [1, 0], [0, 1]])
        at, *near = (pair_poles(self.prior, *special.ndtr(pair + h).T)[0].T for h in steps)
        areas = 2 * ((near[0] - at).conj() * (near[1] - at)).imag * (at.imag > 0) / step**2
        for r, c in {*zip(reals.tolist(), pairs.tolist(), strict=True)} - {(0, 0)}:
            rows, n = np.flatnonzero((reals == r) & (pairs == c)), r + 2 * c
            roots, (i, j) = poles[rows, :n], np.triu_indices(n, 1)
            volume = np.hstack([slopes[rows, :r, 0], areas[rows, :c], roots[:, i] - roots[:, j]])
            own = log_normal(real[rows, :r]) + log_normal(pair[rows, :c]) - np.log(n // 2 + 1)
            own += special.gammaln(r + 1) + special.gammaln(c + 1)
            ratio[rows] = density(coefficients(roots)) + np.log(np.abs(volume)).sum(axis=1) - own
        return np.nan_to_num(ratio, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    @cached_property
    def _compiled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first arguments of ``compiled.fill``."""
        places = {name: (k, kind.first) for k, (name, kind) in enumerate(self.kinds.items())}
        # The same fields for any number of inputs, or Numba would compile again.
        entries: dict[str, Any] = {
            name: at for name, at in places.items() if not name[-1].isdigit()
        }
        entries |= {name: places.get(name, (0, 0)) for name in ("delay 0", "weak 0")}
        entries |= {"sections": self.sections, "insists": bool(self.feedthrough)}
        fields = [(name, np.intp, np.shape(entry)) for name, entry in entries.items()]
        lists = [() if allowed is None else allowed for allowed in self.delays]
        delays = np.zeros((len(lists), 2 + max(map(len, lists), default=0)))
        for i, allowed in enumerate(lists):
            delays[i, : 2 + len(allowed)] = self.window(i), len(allowed), *allowed
        return compiled.compiled_prior(self.rows), np.array([(*entries.values(),)], fields), delays

    def values(self, counts: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The parameters of models that the prior allows, as an array of ``VALUES``."""
        values = np.zeros(len(z), compiled.VALUES)
        compiled.fill(*self._compiled, counts, z, np.empty(z.shape[1]), values)
        return values


def coefficients(poles: np.ndarray) -> np.ndarray:
    """``a_0 … a_{n-1}`` of the monic polynomial with each row of roots."""
    a = np.ones((len(poles), 1), complex)
    for pole in poles.T:
        a = np.pad(a, ((0, 0), (1, 0))) - pole[:, None] * np.pad(a, ((0, 0), (0, 1)))
    return a[:, :-1].real
