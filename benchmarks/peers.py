"""The same models without ssdsl: in statsmodels with an exact diffuse start, and in dense numpy."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents


def estimates(model: MLEModel) -> np.ndarray:
    """The default search with no limit on its length, and without the smoother and the covariance that follow it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.asarray(model.fit(disp=False, maxiter=10_000, maxfun=1_000_000, return_params=True))


def local_level(y: pd.Series) -> MLEModel:
    return UnobservedComponents(y, "llevel", use_exact_diffuse=True)


def structural(y: pd.Series, seasons: int) -> MLEModel:
    return UnobservedComponents(y, "lltrend", seasonal=seasons, use_exact_diffuse=True)


def monthly_estimates(y: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """With the default standard errors, since `fit_many` gives some too. The smoother is still left out."""
    model = structural(y, 12)
    params = estimates(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return params, np.asarray(model.filter(params).bse)


def airline(y: pd.Series) -> MLEModel:
    return SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), use_exact_diffuse=True)


class LocalLevels(MLEModel):
    """The parameters are the Cholesky factors of the levels' and the noises' covariance matrices."""

    def __init__(self, table: pd.DataFrame) -> None:
        count = table.shape[1]
        super().__init__(table, k_states=count, initialization="diffuse")
        self["design"] = self["transition"] = self["selection"] = np.eye(count)
        self.lower = np.tril_indices(count)

    @property
    def start_params(self) -> np.ndarray:
        """Equal matrices that explain the covariance of the changes, which is Q + 2H."""
        return np.tile(np.linalg.cholesky(np.cov(np.diff(self.endog, axis=0).T) / 3)[self.lower], 2)

    def update(self, params: np.ndarray, **options: object) -> None:
        params = super().update(params, **options)
        for name, entries in zip(("state_cov", "obs_cov"), np.split(params, 2), strict=True):
            factor = np.zeros((self.k_states, self.k_states), params.dtype)
            factor[self.lower] = entries
            self[name] = factor @ factor.T

    def loglike_at(self, levels: np.ndarray, noises: np.ndarray) -> float:
        """At two covariance matrices, which may be singular."""
        self["state_cov"], self["obs_cov"] = levels, noises
        return float(self.ssm.loglike())


class _Regression(NamedTuple):
    loglik: float
    coefs: np.ndarray
    weights: np.ndarray  # the totals' residuals over their covariance
    cross: np.ndarray  # the covariance of the totals' errors with the days'


class DenseChowLin:
    """GLS on the totals, with the days' whole correlation matrix. The likelihood is the marginal (restricted) one."""

    def __init__(self, indicator: pd.Series, totals: pd.Series) -> None:
        self.sums = 1.0 * (indicator.index.asfreq("Q").asi8 == totals.index.asi8[:, None])
        self.design = np.column_stack([np.ones(len(indicator)), indicator])
        self.totals = totals.to_numpy()

    def regression(self, rho: float) -> _Regression:
        cross = self.sums @ linalg.toeplitz(rho ** np.arange(len(self.design)))
        covariance, X = cross @ self.sums.T, self.sums @ self.design
        factor = linalg.cho_factor(covariance)
        information = X.T @ linalg.cho_solve(factor, X)
        coefs = np.linalg.solve(information, X.T @ linalg.cho_solve(factor, self.totals))
        residuals = self.totals - X @ coefs
        weights, count = linalg.cho_solve(factor, residuals), len(X) - X.shape[1]
        determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet([information, X.T @ X])[1] @ [1, -1]
        loglik = -0.5 * (determinants + count * (1 + np.log(2 * np.pi * (residuals @ weights) / count)))
        return _Regression(float(loglik), coefs, weights, cross)

    def smoothed(self, rho: float) -> np.ndarray:
        found = self.regression(rho)
        return self.design @ found.coefs + found.weights @ found.cross

    def fit(self) -> tuple[float, np.ndarray]:
        """rho, by Brent's method at scipy's default tolerance, and the daily series."""
        rho = optimize.minimize_scalar(lambda rho: -self.regression(rho).loglik, bounds=(-0.9999, 0.9999)).x
        return rho, self.smoothed(rho)
