"""Test plants. The records, ``(u, y)``, are as people log them, of first order with a gain of 2."""

import numpy as np
from scipy import signal


def lag(u, tau, delay=0, gain=2.0):
    pole = np.exp(-1 / tau)
    return signal.lfilter(np.r_[np.zeros(delay + 1), gain * (1 - pole)], [1, -pole], u)


def all_remainder(u, rng):
    """The response of 18 Kautz functions with random weights, which no few poles describe."""
    a, response = [1, -0.7, 0.49], np.zeros(len(u))
    passed = signal.lfilter([0, 1], a, u)
    for weights in rng.normal(size=(9, 2)):
        response += signal.lfilter(weights, 1, passed)
        passed = signal.lfilter(a[::-1], a, passed)
    return response


def stepped(seed=0, tau=10, delay=0, rows=400, hold=40, noise=0.1):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(0, 10, rows // hold + 1), hold)[:rows]
    return u, lag(u, tau, delay) + noise * rng.normal(size=rows)


def one_step(seed=0, tau=30, delay=0, rows=200, at=20, noise=0.15):
    u = 5.0 * (np.arange(rows) >= at)
    return u, lag(u, tau, delay) + noise * np.random.default_rng(seed).normal(size=rows)


def loop(seed=0, set_point=0.0, wait=1, derivative=0.0, load=0.1, rows=600):
    """A PID controller acts ``wait`` rows after it measures, against a wandering load."""
    rng = np.random.default_rng(seed)
    target = np.repeat(set_point * (-1.0) ** np.arange(rows // 100), 100)
    y = np.cumsum(load * rng.normal(size=rows)) + 0.02 * rng.normal(size=rows)
    u, errors, state, pole = np.zeros(rows), [0.0, 0.0], 0.0, np.exp(-1 / 20)
    for t in range(rows):
        y[t] += state
        errors.append(target[t] - y[t])
        *_, before, error = known = errors[: len(errors) - wait]
        u[t] = error + 0.05 * sum(known) + derivative * (error - before)
        state = pole * state + 2 * (1 - pole) * u[t]
    return u.round(3), y.round(3)


def logged_late(u, rows):
    return np.r_[np.full(rows, u[0]), u[:-rows]]
