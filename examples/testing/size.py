"""How often the tests reject a true hypothesis at the 5% level, in simulated data: python size.py [REPLICATIONS]."""

import sys
import warnings

import numpy as np
import pandas as pd

import ssdsl

ADL = ssdsl.parse("""
input x
coef m, b0, b1
param phi in (-1, 1)
shock e
y = phi*y[t-1] + m + b0*x + b1*x[t-1] + e
observe total = sum(y)
likelihood profile
""")
SYSTEM = ssdsl.parse("""
index i, j = a, b, c
input x[j]
coef slope[i, j]
observe y[i] = level(var = specific) + sum(slope[i, j]*x[j] for j) + noise(var = specific)
""")
TWO_LEVELS = ssdsl.parse("""
index i, j = a, b
variance Q, S over i
observe y[i] = level(var = Q) + noise(var = S)
""")
LOCAL_LEVEL = ssdsl.parse("observe y = level() + noise()")


def autoregression(shocks, phi):
    path = np.array(shocks, dtype=float)
    path[0] /= np.sqrt(1 - phi**2)
    for t in range(1, len(path)):
        path[t] += phi * path[t - 1]
    return path


def wide(**tables):
    columns = {
        f"{name}_{m}": column for name, table in tables.items() for m, column in zip("abc", table.T, strict=False)
    }
    return pd.DataFrame(columns)


def common_factor(rng):
    """80 annual totals of a Chow-Lin model."""
    x = pd.Series(rng.normal(size=320).cumsum(), pd.period_range("1941Q1", periods=320, freq="Q"), name="x")
    y = 1 + x + autoregression(rng.normal(size=320), 0.7)
    return ADL.fit(x, y.groupby(y.index.asfreq("Y")).sum().rename("total")).test("b1 = -phi*b0").p_value


def symmetry(rng):
    """Three series of 100 periods."""
    x = rng.normal(size=(100, 3))
    y = x @ (np.eye(3) + 0.5) + 0.5 * rng.normal(size=(100, 3)).cumsum(axis=0) + rng.normal(size=(100, 3))
    return SYSTEM.fit(wide(x=x, y=y)).test("slope[i, j] = slope[j, i]").p_value


def homogeneity(rng):
    """Two series of 300 periods."""
    y = (rng.normal(size=(300, 2)).cumsum(axis=0) + rng.normal(size=(300, 2))) @ [[1, 0.5], [0, 1]]
    return TWO_LEVELS.fit(wide(y=y)).test("Q[i, j]*S[a, a] = Q[a, a]*S[i, j]").p_value


def diagnostics(rng):
    """A local level of 100 periods. Naming any outlier or break counts as a rejection."""
    found = LOCAL_LEVEL.fit(pd.Series(0.5 * rng.normal(size=100).cumsum() + rng.normal(size=100), name="y")).diagnostics
    p_values = found.tests.loc["y", ["ljung_box_p", "normality_p", "heteroscedasticity_p"]]
    return pd.Series({**p_values.rename(lambda name: name[:-2]), "any outlier": float(found.outliers.empty)})


def p_values(experiment, replications, seed=1):
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssdsl.FitWarning)
        return pd.DataFrame([experiment(rng) for _ in range(replications)])


if __name__ == "__main__":
    for experiment in (common_factor, symmetry, homogeneity, diagnostics):
        found = p_values(experiment, int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
        rates = ", ".join(f"{name} {(column < 0.05).mean():.1%}" for name, column in found.items())
        print(f"{experiment.__name__}: {rates}; {found.isna().sum().sum()} undefined", flush=True)
