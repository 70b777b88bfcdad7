"""The benchmarks' data: published series from examples/data, and simulated ones."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.measuring import ROOT


def published(name: str, frequency: str) -> pd.Series:
    table = pd.read_csv(ROOT / "examples" / "data" / f"{name}.csv", dtype={"date": str})
    return pd.Series(table.iloc[:, 1].to_numpy(float), pd.PeriodIndex(table["date"], freq=frequency), name="y")


def structural(rng: np.random.Generator, periods: int, seasons: int) -> pd.Series:
    """A trend, a seasonal and noise, whose standard deviations differ from series to series."""
    level, slope, seasonal, noise = np.array([0.3, 0.02, 0.1, 1.0]) * rng.uniform(0.5, 1.5, 4)
    trend = 100 + (rng.normal(0, slope, periods).cumsum() + rng.normal(0, level, periods)).cumsum()
    effects = list(rng.normal(0, 3, seasons - 1))
    for shock in rng.normal(0, seasonal, periods):
        effects.append(shock - sum(effects[1 - seasons :]))
    dates = pd.period_range("2000-01-02", periods=periods, freq={4: "Q", 12: "M", 52: "W"}[seasons])
    return pd.Series(trend + effects[seasons - 1 :] + rng.normal(0, noise, periods), dates, name="y")


def local_levels(rng: np.random.Generator, periods: int, count: int) -> pd.DataFrame:
    """Random walks in noise, with a random covariance matrix for each."""

    def shocks() -> np.ndarray:
        mixing = rng.normal(size=(2 * count, count)) / np.sqrt(2 * count)
        return rng.normal(size=(periods, 2 * count)) @ mixing

    dates = pd.period_range("1970Q1", periods=periods, freq="Q")
    return pd.DataFrame(0.6 * shocks().cumsum(axis=0) + shocks(), dates, [f"s{k}" for k in range(count)])


def days_and_quarters(rng: np.random.Generator, quarters: int) -> tuple[pd.Series, pd.Series]:
    """A daily indicator, and the quarterly sums of a series that follows it with AR(1) errors.

    As usual, the indicator runs on for some days after the last total: 59 quarters go with 5,400 days.
    """
    spans = pd.period_range("2005Q1", periods=quarters, freq="Q")
    days = pd.period_range("2005-01-01", spans[-1].asfreq("D", "end") + 14, freq="D")
    indicator = 100 + rng.normal(0.02, 0.5, len(days)).cumsum()
    errors = rng.normal(size=len(days))
    for day in range(1, len(days)):
        errors[day] += 0.98 * errors[day - 1]
    totals = pd.Series(10 + 2 * indicator + errors, days).groupby(days.asfreq("Q")).sum()
    return pd.Series(indicator, days, name="x"), totals[spans].rename("total")


def local_level(rng: np.random.Generator, periods: int) -> pd.Series:
    return pd.Series(rng.normal(0, 0.3, periods).cumsum() + rng.normal(size=periods), name="y")
