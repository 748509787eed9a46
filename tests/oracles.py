"""The joint Gaussian law of a whole record, with no recursion; and a filter in 80 digits."""

import mpmath
import numpy as np
from scipy import linalg, stats

import lti_core as lti


def dense_law(system, u):
    """Mean and covariance of (y[0], x[0], y[1], x[1], …), and which entries are outputs."""
    s = {name: np.asarray(value) for name, value in vars(system).items()}
    u = np.reshape(u, (len(u), -1))
    n, d_y = system.order, system.outputs
    noise = np.block([[s["Gamma"], s["Omega"].T], [s["Omega"], s["Sigma"]]])
    sources = linalg.block_diag(s["P0"], *[noise] * len(u))
    mean, weights = np.zeros(n), np.eye(n, len(sources))
    means, rows = [], []
    for t, u_t in enumerate(u):
        fresh = np.eye(d_y + n, len(sources), n + t * (d_y + n))
        means += [s["C"] @ mean + s["D"] @ u_t, mean]
        rows += [s["C"] @ weights + fresh[:d_y], weights]
        mean, weights = s["A"] @ mean + s["B"] @ u_t, s["A"] @ weights + fresh[d_y:]
    rows = np.vstack(rows)
    is_output = np.tile(np.arange(d_y + n) < d_y, len(u))
    return np.concatenate(means), rows @ sources @ rows.T, is_output


def dense_output_law(system, u):
    mean, covariance, is_output = dense_law(system, u)
    return mean[is_output], covariance[np.ix_(is_output, is_output)]


def dense_log_likelihood(system, u, y):
    mean, covariance = dense_output_law(system, u)
    y = np.ravel(y)
    seen = ~np.isnan(y)
    root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    law = stats.multivariate_normal(mean[seen], stats.Covariance.from_cholesky(root))
    return law.logpdf(y[seen])


def random_system(rng, order=2, inputs=1, outputs=1, radius=0.9):
    """A stable system with every field full, correlated noise included."""
    A = rng.normal(size=(order, order))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    root, start = rng.normal(size=(2, order + outputs, order + outputs + 2)) / 3
    noise = root @ root.T
    return lti.StateSpace(
        A,
        rng.normal(size=(order, inputs)),
        rng.normal(size=(outputs, order)),
        rng.normal(size=(outputs, inputs)),
        Sigma=noise[:order, :order],
        Gamma=noise[order:, order:],
        P0=start[:order] @ start[:order].T,
        Omega=noise[:order, order:],
    )


def dense_state_law(system, u, y):
    """Mean (T, n) and covariance (T, n, T, n) of the states, given the entries of y not NaN."""
    mean, covariance, is_output = dense_law(system, u)
    y = np.ravel(y)
    seen, states = np.flatnonzero(is_output)[~np.isnan(y)], np.flatnonzero(~is_output)
    cross = covariance[np.ix_(seen, states)]
    slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], cross).T
    shape = (len(u), system.order)
    return (
        (mean[states] + slopes @ (y[~np.isnan(y)] - mean[seen])).reshape(shape),
        (covariance[np.ix_(states, states)] - slopes @ cross).reshape(shape + shape),
    )


def dense_draw(system, u, rng):
    """An output (T, d_y) drawn from the dense law."""
    mean, covariance = dense_output_law(system, u)
    return rng.multivariate_normal(mean, covariance, method="eigh").reshape(len(u), -1)


def assert_same_system(system, other, tolerance=1e-9, fields=None):
    for name in fields or vars(system):
        np.testing.assert_allclose(
            getattr(system, name), getattr(other, name), tolerance, tolerance, err_msg=name
        )


def in_units(system, states=1.0, inputs=1.0, outputs=1.0):
    """The same system with each state, input and output multiplied by a factor."""
    s = {name: np.asarray(value) for name, value in vars(system).items()}
    x, u, y = (
        np.broadcast_to(factors, size)[:, None]
        for factors, size in zip(
            (states, inputs, outputs), (system.order, system.inputs, system.outputs), strict=True
        )
    )
    return lti.StateSpace(
        x * s["A"] / x.T,
        x * s["B"] / u.T,
        y * s["C"] / x.T,
        y * s["D"] / u.T,
        Sigma=x * s["Sigma"] * x.T,
        Gamma=y * s["Gamma"] * y.T,
        P0=x * s["P0"] * x.T,
        Omega=x * s["Omega"] * y.T,
    )


def precise_log_likelihood(terms, u, y, shift=None):
    """The textbook filter in 80 digits; ``shift`` moves one entry of M."""
    with mpmath.workdps(80):
        M, H, W, P, x = (np.vectorize(mpmath.mpf)(np.asarray(part)) for part in terms)
        if shift:
            M[shift[0]] += mpmath.mpf(shift[1])
        total = 0
        for u_t, y_t in zip(u, y[:, 0], strict=True):
            mean, joint = M @ x + H @ u_t, M @ P @ M.T + W
            error, gain = y_t - mean[0], joint[1:, 0] / joint[0, 0]
            total -= (mpmath.log(2 * mpmath.pi * joint[0, 0]) + error**2 / joint[0, 0]) / 2
            x, P = mean[1:] + gain * error, joint[1:, 1:] - np.outer(gain, joint[0, 1:])
        return total
