"""A regression's Cholesky factor, after a Kalman filter has whitened the noise of its columns.

One pass over the records serves ``LANES`` models, a block of rows at a time. It runs only the
sections and columns that one of them has, so a small model pays only for what it has.
"""

import threading
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lti_core._lab.averaging.lanes import LANES, at, blank, each, exp, kernel, log, put, sqrt, step

_BLOCK, _TILE = 32, 3
# Two unstable modes, six poles of the noise and a random walk, in blocks of two.
_MOST_STATES = 10
# The first signals. The delayed sources follow, and then two states for each section.
OUTPUT, CONSTANT, LEVEL, RAMP, PASSED, SOURCES = range(6)
# The rows of a result, after which come the weights of the signals.
MISFIT, OCCAM, SPREAD, EXPLAINED, WEIGHTS = range(5)
# Sums of products lose this share of a column to rounding, so exact data get this much noise.
_ROUNDING = 1e-11
# Adding and subtracting this ends a decay before it reaches the slow, subnormal numbers.
_TINY = 1e-40


class Rows(NamedTuple):
    """The records, one after another."""

    sources: np.ndarray
    """``(sources, T)``"""
    y: np.ndarray
    used: np.ndarray
    """1 on the rows that count, and 0 on the others."""
    bounds: np.ndarray
    """Where each record begins, and the last ends."""
    before: np.ndarray
    """``(records, starts, sources)``: each source's value ahead of a record."""
    prefilter: np.ndarray
    """Every column first passes through this monic filter."""


class Wiring(NamedTuple):
    """How the columns are made."""

    sections: np.ndarray
    """A row for each: its lattice, its source, the signal that drives it, and the record whose
    ``before`` it starts from, or -1 for its own. ``PASSED`` is the output of the one before."""
    columns: np.ndarray
    """The signal that each column is; the output is the last."""
    own: int
    """So many of the first columns have new weights in each record."""
    pushes: int
    """The signals from here on are not seen, but push the filter's first two states in turn."""


class Batch(NamedTuple):
    """Models, as arrays of ``(passes, entries, LANES)``."""

    sizes: np.ndarray
    """The prior standard deviation of each signal's weight, over that of the innovations."""
    delay: np.ndarray
    """For each source, in samples; a fraction mixes two neighbouring rows."""
    start: np.ndarray
    lattices: np.ndarray
    """Eleven entries for each, as ``lattice`` gives them."""
    noise: np.ndarray
    """``h·x + N(0, 1)``, where ``x ← F x + N(0, Q)``. Six entries for each state: its row of a
    block of two by two of ``F``, and of ``Q``; its ``h``; and its initial variance."""


class _Room(NamedTuple):
    signals: np.ndarray
    states: np.ndarray
    raw: np.ndarray
    white: np.ndarray
    filters: np.ndarray
    P: np.ndarray
    gains: np.ndarray
    sums: np.ndarray
    left: np.ndarray
    columns: np.ndarray


@step
def _has(array: Any, row: int, column: int) -> bool:
    found = False
    for lane in range(LANES):
        found |= array[row, column, lane] != 0
    return found


@step
def _clear(array: Any, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            put(array, i, j, 0.0)


@step
def _read(rows: Rows, batch: Batch, p: int, k: int, first: int, count: int, signals: Any) -> None:
    """The signals that no section makes, in ``count`` rows of record ``k``."""
    begin, sources, y = rows.bounds[k], rows.sources, rows.y
    for t in range(count):
        put(signals, OUTPUT, t, y[begin + first + t])
        put(signals, RAMP, t, first + t)
    for i in range(len(sources)):
        for lane in range(LANES):
            delay, before = batch.delay[p, i, lane], rows.before[k, int(batch.start[p, 0, lane]), i]
            lag, late = first - int(delay), delay - int(delay)
            last = sources[i, np.uintp(begin + lag - 1)] if lag > 0 else before
            for t in range(count):
                value = sources[i, np.uintp(begin + lag + t)] if lag + t >= 0 else before
                signals[np.uintp(SOURCES + i), t, lane], last = value + late * (last - value), value


@step
def _run_section(
    lattices: Any, p: int, n: int, feed: int, place: int, count: int, signals: Any, states: Any
) -> None:
    a, b, c = at(lattices, p, n), at(lattices, p, n + 1), at(lattices, p, n + 2)
    d, e, f = at(lattices, p, n + 3), at(lattices, p, n + 4), at(lattices, p, n + 5)
    g, h = at(lattices, p, n + 7), at(lattices, p, n + 8)
    x, z = at(states, place, 0), at(states, place, 1)
    for t in range(count):
        drive = at(signals, feed, t)
        put(signals, place, t, x)
        put(signals, place + 1, t, z)
        put(signals, PASSED, t, g * z + h * drive)
        x, z = c * drive + b * z + a * x, f * drive + e * z + d * x
    put(states, place, 0, x + _TINY - _TINY)
    put(states, place, 1, z + _TINY - _TINY)


@step
def _moved(noise: Any, p: int, i: int, x: Any, z: Any) -> Any:
    """``F`` times the block of two states that begins at ``i``."""
    one = at(noise, p, 6 * i) * x + at(noise, p, 6 * i + 1) * z
    return one, at(noise, p, 6 * i + 6) * x + at(noise, p, 6 * i + 7) * z


@step
def _find_gains(noise: Any, p: int, m: int, used: Any, first: int, count: int, room: _Room) -> Any:
    """Each row's Kalman gain, and after it the innovation's weight. Returns ``log det V``."""
    P, gains, product = room.P, room.gains, each(1.0)
    for t in range(count):
        variance = each(1.0)
        for i in range(m):
            spread = each(0.0)
            for j in range(m):
                spread += at(P, i, j) * at(noise, p, 6 * j + 4)
            variance += spread * at(noise, p, 6 * i + 4)
            put(P, m, i, spread)
        precision = used[first + t] / variance
        put(gains, t, m, sqrt(precision))
        if used[first + t]:
            product *= at(gains, t, m)
        for i in range(0, m, 2):
            one, two = _moved(noise, p, i, at(P, m, i), at(P, m, i + 1))
            put(P, m, i, one)
            put(P, m, i + 1, two)
            put(gains, t, i, one * precision)
            put(gains, t, i + 1, two * precision)
            for j in range(0, i + 1, 2):
                upper = _moved(noise, p, j, at(P, i, j), at(P, i, j + 1))
                lower = _moved(noise, p, j, at(P, i + 1, j), at(P, i + 1, j + 1))
                for c in range(2):
                    both = _moved(noise, p, i, upper[c], lower[c])
                    for r in range(2):
                        entry = both[r] - at(gains, t, i + r) * at(P, m, j + c)
                        if i == j:
                            entry += at(noise, p, 6 * (i + r) + 2 + c)
                        put(P, i + r, j + c, entry)
                        put(P, j + c, i + r, entry)
    return -2 * log(product)


@step
def _restart(noise: Any, p: int, m: int, P: Any) -> None:
    _clear(P, m, m)
    for i in range(m):
        put(P, i, i, at(noise, p, 6 * i + 5))


@step
def _collect(prefilter: Any, width: int, count: int, room: _Room) -> None:
    """The columns, through the prefilter."""
    signals, raw, white, lags = room.signals, room.raw, room.white, len(prefilter) - 1
    for j in range(width):
        signal = room.columns[j]
        if not lags:
            for t in range(count):
                put(white, t, j, at(signals, signal, t))
            continue
        for t in range(lags):
            put(raw, j, t, at(raw, j, _BLOCK + t))
        for t in range(count):
            value = at(signals, signal, t)
            put(raw, j, lags + t, value)
            for lag in range(1, lags + 1):
                value += prefilter[lag] * at(raw, j, lags + t - lag)
            put(white, t, j, value)


@step
def _whiten(noise: Any, p: int, m: int, width: int, count: int, pushes: int, room: _Room) -> None:
    white, x, gains = room.white, room.filters, room.gains
    for t in range(count):
        j = width - 2
        while j >= 0 and room.columns[j] >= pushes:
            # The filter holds its estimate less the column's own state, which stays bounded.
            state = (room.columns[j] - pushes) % 2
            put(x, state, j, at(x, state, j) - at(white, t, j))
            put(white, t, j, 0.0)
            j -= 1
        for i in range(0, m, 2):
            g, h = at(noise, p, 6 * i + 4), at(noise, p, 6 * i + 10)
            for j in range(width):
                put(white, t, j, at(white, t, j) - g * at(x, i, j) - h * at(x, i + 1, j))
        for i in range(0, m, 2):
            a, b, c = at(noise, p, 6 * i), at(noise, p, 6 * i + 1), at(gains, t, i)
            d, e, f = at(noise, p, 6 * i + 6), at(noise, p, 6 * i + 7), at(gains, t, i + 1)
            for j in range(width):
                one, two, error = at(x, i, j), at(x, i + 1, j), at(white, t, j)
                put(x, i, j, a * one + b * two + c * error)
                put(x, i + 1, j, d * one + e * two + f * error)
        weight = at(gains, t, m)
        for j in range(width):
            put(white, t, j, weight * at(white, t, j))
    for i in range(m):
        for j in range(width):
            put(x, i, j, at(x, i, j) + _TINY - _TINY)


@step
def _three(array: Any, i: int, j: int) -> Any:
    return at(array, i, j), at(array, i, j + 1), at(array, i, j + 2)


@step
def _plus(sums: Any, x: Any, row: Any) -> Any:
    return sums[0] + x * row[0], sums[1] + x * row[1], sums[2] + x * row[2]


@step
def _add_products(white: Any, width: int, count: int, sums: Any) -> None:
    """The lower triangle, in tiles that stay in the registers for a whole block."""
    for i in range(0, width, _TILE):
        for j in range(0, i + 1, _TILE):
            a, b, c = _three(sums, i, j), _three(sums, i + 1, j), _three(sums, i + 2, j)
            for t in range(count):
                x, row = _three(white, t, i), _three(white, t, j)
                a, b, c = _plus(a, x[0], row), _plus(b, x[1], row), _plus(c, x[2], row)
            for n in range(_TILE):
                put(sums, i, j + n, a[n])
                put(sums, i + 1, j + n, b[n])
                put(sums, i + 2, j + n, c[n])


@step
def _balance(rows: Rows, wiring: Wiring, batch: Batch, p: int, k: int, j: int, room: _Room) -> None:
    """Start a pushing column's unstable modes where the input ahead of record ``k`` holds them."""
    place, noise, x = room.columns[j] - wiring.pushes, batch.noise, room.filters
    for lane in range(LANES):
        held = rows.before[k, int(batch.start[p, 0, lane]), place // 2]
        a, b = 1 - noise[p, 0, lane], -noise[p, 1, lane]
        c, d = -noise[p, 6, lane], 1 - noise[p, 7, lane]
        if batch.sizes[p, room.columns[j], lane]:
            x[0, j, lane] = (b if place % 2 else -d) * held / (a * d - b * c)
            x[1, j, lane] = (-a if place % 2 else c) * held / (a * d - b * c)


@step
def _sum_record(
    rows: Rows, wiring: Wiring, batch: Batch, p: int, k: int, m: int, width: int, room: _Room
) -> Any:
    """``Xᵀ V⁻¹ X`` of one record goes to ``room.sums``. Returns ``log det V``."""
    signals, states, sections = room.signals, room.states, wiring.sections
    place, begin, log_det = SOURCES + len(rows.sources), rows.bounds[k], each(0.0)
    _clear(room.sums, width + _TILE, width + _TILE)
    _clear(room.filters, m, width)
    _clear(room.raw, width if len(rows.prefilter) > 1 else np.intp(0), room.raw.shape[1])
    _restart(batch.noise, p, m, room.P)
    for j in range(width):
        if room.columns[j] >= wiring.pushes:
            _balance(rows, wiring, batch, p, k, j, room)
    for s in range(len(sections)):
        record = k if sections[s, 3] < 0 else sections[s, 3]
        for lane in range(LANES):
            held = rows.before[record, int(batch.start[p, 0, lane]), sections[s, 1]]
            for i in range(2):
                steady = batch.lattices[p, 11 * sections[s, 0] + 9 + i, lane]
                states[place + 2 * s, i, lane] = held * steady
    for first in range(0, rows.bounds[k + 1] - begin, _BLOCK):
        count = min(_BLOCK, rows.bounds[k + 1] - begin - first)
        _read(rows, batch, p, k, first, count, signals)
        for j in range(width):
            signal = room.columns[j]
            if signal >= place and (signal - place) % 2 == 0:
                s = (signal - place) // 2
                lattice, feed = 11 * sections[s, 0], sections[s, 2]
                _run_section(batch.lattices, p, lattice, feed, signal, count, signals, states)
        _collect(rows.prefilter, width, count, room)
        if m:
            log_det += _find_gains(batch.noise, p, m, rows.used, begin + first, count, room)
            _whiten(batch.noise, p, m, width, count, wiring.pushes, room)
        else:
            for t in range(count):
                if not rows.used[begin + first + t]:
                    for j in range(width):
                        put(room.white, t, j, 0.0)
        _add_products(room.white, width, count, room.sums)
    return log_det


@step
def _eliminate(sums: Any, first: int, last: int, width: int) -> Any:
    """Cholesky's steps for some columns. Returns the sum of the logs of their pivots' roots."""
    total = each(0.0)
    for j in range(first, last):
        root = sqrt(at(sums, j, j))
        total, inverse = total + log(root), 1 / root
        put(sums, j, j, root)
        for i in range(j + 1, width):
            factor = at(sums, i, j) * inverse
            put(sums, i, j, factor)
            put(sums, j, i, factor)
            for c in range(j + 1, i + 1):
                put(sums, i, c, at(sums, i, c) - factor * at(sums, j, c))
    return total


@step
def _later_log_det(rows: Rows, noise: Any, p: int, m: int, room: _Room) -> Any:
    """``log det V`` of all records but the first."""
    log_det = each(0.0)
    for k in range(1, len(rows.bounds) - 1):
        _restart(noise, p, m, room.P)
        for first in range(rows.bounds[k], rows.bounds[k + 1], _BLOCK):
            count = min(_BLOCK, rows.bounds[k + 1] - first)
            log_det += _find_gains(noise, p, m, rows.used, first, count, room)
    return log_det


@step
def _regress(rows: Rows, wiring: Wiring, batch: Batch, p: int, room: _Room, found: Any) -> Any:
    """Eliminate each record's own columns, and pass what is left on to the next.

    Returns how many columns are a record's own, and how many there are.
    """
    columns, sums, left, sizes = room.columns, room.sums, room.left, batch.sizes
    width = own = m = np.intp(0)
    for j in range(len(wiring.columns)):
        if _has(sizes, p, wiring.columns[j]):
            columns[width] = wiring.columns[j]
            width, own = width + 1, own + (j < wiring.own)
    while 6 * m < batch.noise.shape[1] and _has(batch.noise, p, 6 * m + 4):
        m += 2
    # The first record's sums need the noise's spread over all of them.
    log_det, observed = _later_log_det(rows, batch.noise, p, m, room) if m else each(0.0), 0.0
    for t in range(len(rows.used)):
        observed += rows.used[t]
    _clear(left, width, width)
    occam = spread = each(0.0)
    for k in range(len(rows.bounds) - 1):
        part = _sum_record(rows, wiring, batch, p, k, m, width, room)
        spread = spread if k else exp((log_det + part) / observed)
        for i in range(width):
            # Later records' levels are measured from the first one's.
            size = spread * at(sizes, p, columns[i]) * (1.0 if k or columns[i] != LEVEL else 0.0)
            for j in range(i + 1):
                other = at(sizes, p, columns[j]) * (1.0 if k or columns[j] != LEVEL else 0.0)
                put(sums, i, j, at(sums, i, j) * size * other)
            prior = 1.0 if i < own or (not k and i < width - 1) else 0.0
            put(sums, i, i, at(sums, i, i) * (1 + _ROUNDING) + prior)
        occam += _eliminate(sums, np.intp(0), own, width)
        for i in range(own, width):
            for j in range(own, i + 1):
                put(left, i, j, at(left, i, j) + at(sums, i, j))
    occam += _eliminate(left, own, width - 1, width)
    explained = each(0.0)
    for j in range(own, width - 1):
        if columns[j] >= SOURCES:
            explained += at(left, width - 1, j) * at(left, width - 1, j)
    put(found, p, MISFIT, at(left, width - 1, width - 1))
    put(found, p, OCCAM, occam)
    put(found, p, SPREAD, spread)
    put(found, p, EXPLAINED, explained)
    return own, width


@kernel
def _regress_all(
    rows: Rows, wiring: Wiring, batch: Batch, shocks: Any, passes: Any, room: _Room, found: Any
) -> None:
    root, columns, signals = room.left, room.columns, batch.sizes.shape[1]
    for p in passes:
        own, width = _regress(rows, wiring, batch, p, room, found)
        if not shocks.size:
            continue
        for j in range(width - 2, own - 1, -1):
            mean, swing = at(root, width - 1, j), at(shocks, p, columns[j])
            for i in range(j + 1, width - 1):
                mean -= at(root, i, j) * at(found, p, WEIGHTS + columns[i])
                swing -= at(root, i, j) * at(found, p, WEIGHTS + signals + columns[i])
            put(found, p, WEIGHTS + columns[j], mean / at(root, j, j))
            put(found, p, WEIGHTS + signals + columns[j], swing / at(root, j, j))


def regress(
    rows: Rows,
    wiring: Wiring,
    batch: Batch,
    shocks: np.ndarray,
    found: np.ndarray,
    passes: np.ndarray,
) -> None:
    """Fill these ``passes`` of ``found``, for weights that are standard normal over their sizes.

    ``OCCAM`` is half the log determinant of the weights' precision, and ``SPREAD`` the geometric
    mean of the innovations' variance, over that of the white noise. Unless ``shocks`` is empty, the
    ``WEIGHTS`` follow: their means, and then the deviations that standard normal shocks give.
    """
    room = _room(
        threading.get_ident(), len(wiring.columns), batch.sizes.shape[1], len(rows.prefilter)
    )
    _regress_all(rows, wiring, batch, shocks, passes, room, found)


@lru_cache(maxsize=64)
def _room(thread: int, columns: int, signals: int, taps: int) -> _Room:
    """Each thread keeps its working memory, for to get it afresh takes as long as a small fit."""
    width, m = columns + _TILE, _MOST_STATES
    room = _Room(
        signals=blank(signals, _BLOCK),
        states=blank(signals, 2),
        raw=blank(width, _BLOCK + taps),
        white=blank(_BLOCK, width),
        filters=blank(m, width),
        P=blank(m + 1, m),
        gains=blank(_BLOCK, m + 1),
        sums=blank(width, width),
        left=blank(width, width),
        columns=np.zeros(width, np.intp),
    )
    room.signals[[CONSTANT, LEVEL]] = 1
    return room
