"""Dense references for totals, nonlinear rows and bounds. A path is y = X b + u, with u ~ N(0, V) and b flat."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.optimize import nnls

import ssdsl


def fit(text, *data, **options):
    """Any warning is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return ssdsl.parse(text).fit(*data, **options)


def dated(name, values, start, frequency):
    return pd.Series(np.asarray(values, float), pd.period_range(start, periods=len(values), freq=frequency), name=name)


def walk(n, variance=1.0):
    return variance * np.minimum.outer(np.arange(1, n + 1), np.arange(1, n + 1))


def ar(n, phi, variance=1.0):
    return variance / (1 - phi**2) * phi ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))


def totals(count, span=4, kind="sum", before=0, after=0):
    weights = {"sum": np.ones(span), "mean": np.ones(span) / span, "first": np.eye(span)[0], "last": np.eye(span)[-1]}
    return np.pad(np.kron(np.eye(count), weights[kind]), ((0, 0), (before, after)))


class Posterior(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    coefs: np.ndarray
    marginal: float
    profile: float  # over all of b

    @property
    def se(self):
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))


def gls(X, V, C, d):
    """Given C y = d."""
    S, D = C @ V @ C.T, C @ X
    gain = np.linalg.solve(S, C @ V).T
    information = D.T @ np.linalg.solve(S, D)
    b = np.linalg.solve(information, D.T @ np.linalg.solve(S, d))
    left, A = X - gain @ D, null_space(D.T)
    covariance = V - gain @ C @ V + left @ np.linalg.solve(information, left.T)
    return Posterior(X @ b + gain @ (d - D @ b), covariance, b, density(A.T @ d, A.T @ S @ A), density(d - D @ b, S))


def density(x, S):
    return -0.5 * (len(x) * np.log(2 * np.pi) + np.linalg.slogdet(S)[1] + x @ np.linalg.solve(S, x))


def gauss_newton(X, V, rows, d, start, damping=0.5):
    """Given rows(y)[0] = d, where rows(y)[1] is the Jacobian."""
    y = start
    for _ in range(3000):
        value, C = rows(y)
        found = gls(X, V, C, d - value + C @ y)
        step = found.mean - y
        if np.abs(step).max() < 1e-10 * (1 + np.abs(y).max()):
            return found
        y = y + damping * step
    raise AssertionError("the dense iteration did not settle")


def bounded_mode(posterior, G, h):
    """The most likely y with G y >= h, as Lawson and Hanson's least distance problem."""
    values, vectors = np.linalg.eigh(posterior.covariance)
    kept = values > 1e-12 * values.max()
    root = vectors[:, kept] * np.sqrt(values[kept])
    A, b = G @ root, h - G @ posterior.mean
    lengths = np.linalg.norm(A, axis=1)
    movable = lengths > 1e-7 * lengths.max()
    A, b = A[movable] / lengths[movable, None], b[movable] / lengths[movable]
    unit = max(b.max(), 1.0)
    E, f = np.vstack([A.T, b / unit]), np.eye(A.shape[1] + 1)[-1]
    binding = nnls(E, f, maxiter=100 * len(b))[0] > 0
    return posterior.mean + root @ np.linalg.lstsq(A[binding], b[binding], rcond=None)[0]


def assert_near(actual, expected, relative=1e-8):
    """Against the largest expected value."""
    expected = np.asarray(expected, float)
    np.testing.assert_allclose(np.asarray(actual, float), expected, rtol=0, atol=relative * np.abs(expected).max())
