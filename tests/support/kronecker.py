"""Generalised least squares on a whole panel at once, given its covariance matrix."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import null_space


def dense_fit(data, signal, noise, design, coefs=0):
    """data = design @ unknowns + a signal + noise, with NaN for gaps; the last `coefs` unknowns are reported."""
    seen = ~np.isnan(data)
    y, x, covariance = data[seen], design[seen], (signal + noise)[np.ix_(seen, seen)]
    contrasts = null_space(x.T) if x.size else np.eye(len(y))
    z, of_z = contrasts.T @ y, contrasts.T @ covariance @ contrasts
    marginal = -0.5 * (len(z) * np.log(2 * np.pi) + np.linalg.slogdet(of_z)[1] + z @ np.linalg.solve(of_z, z))
    precision = np.linalg.inv(covariance)
    of_unknowns = np.linalg.inv(x.T @ precision @ x)
    unknowns = of_unknowns @ x.T @ precision @ y
    gain = signal[:, seen] @ precision
    left = design - gain @ x
    return SimpleNamespace(
        marginal=marginal,
        signal=gain @ y + left @ unknowns,
        variance=np.diag(signal - gain @ signal[seen] + left @ of_unknowns @ left.T),
        coefs=unknowns[len(unknowns) - coefs :],
        errors=np.sqrt(of_unknowns.diagonal())[len(unknowns) - coefs :],
    )
