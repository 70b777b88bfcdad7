"""Whole fits beside a peer's. Both sides' estimates are judged by the peer's own likelihood function."""

from __future__ import annotations

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ssdsl
from benchmarks import peers, series
from benchmarks.measuring import Line, Settings, duration, in_turn

HEADER = ("ssdsl", "peer", "ratio", "log likelihood gained")
TIE = 1e-6  # log likelihoods that differ by less are equal
PROCESSES = 2

STRUCTURAL = "observe y = trend() + seasonal({}) + noise()"
AIRLINE = "observe y = sarima(0, 1, 1, 0, 1, 1, 12)"
LOCAL_LEVELS = "index i\nobserve y[i] = level(var = full) + noise(var = full)"
CHOW_LIN = "input x\ncoef a, b\ny = a + b*x + ar(1)\nobserve total = sum(y)"
_STRUCTURAL_NAMES = ["noise.var", "trend.var", "trend.slope_var", "seasonal.var"]


class Race(NamedTuple):
    job: str
    target: float
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    gain: Callable[[Any, Any], float]  # from the two results, our log likelihood less theirs
    rounds: int = 5  # at least


def run(race: Race, settings: Settings) -> Iterator[Line]:
    race.ours()  # the model is compiled for its data's shape, and the kernels are loaded
    (ours, theirs), results = in_turn([race.ours, race.theirs], settings, race.rounds)
    gain = race.gain(*results)
    figures = (duration(ours), duration(theirs), f"{theirs / ours:.1f}x", f"{gain:+.1e}")
    yield Line(race.job, figures, f"{race.target:g}x", theirs >= race.target * ours, gain >= -TIE)


def _univariate(job: str, target: float, text: str, y: pd.Series, peer: Callable[..., Any], names: list[str]) -> Race:
    model = ssdsl.parse(text)

    def gain(ours: pd.Series, theirs: np.ndarray) -> float:
        return peer(y).loglike(ours[names].to_numpy()) - peer(y).loglike(theirs)

    return Race(job, target, lambda: model.fit(y).params, lambda: peers.estimates(peer(y)), gain)


def _structural(job: str, target: float, y: pd.Series, seasons: int) -> Race:
    text = STRUCTURAL.format(seasons)
    return _univariate(job, target, text, y, lambda y: peers.structural(y, seasons), _STRUCTURAL_NAMES)


def nile(settings: Settings) -> Race:
    text, y = "observe y = level() + noise()", series.published("nile", "Y")
    return _univariate("local level, Nile", 3, text, y, peers.local_level, ["noise.var", "level.var"])


def nile_whole(settings: Settings) -> Race:
    """Against `fit()` as users call it, which also smooths and finds standard errors. ssdsl does neither here."""
    y = series.published("nile", "Y")
    job = "the same, against the peer's whole fit()"
    return nile(settings)._replace(job=job, theirs=lambda: peers.local_level(y).fit(disp=False).params.to_numpy())


def monthly(settings: Settings) -> Race:
    return _structural("trend + seasonal(12) + noise, airline data", 10, np.log(series.published("airline", "M")), 12)


def weekly(settings: Settings) -> Race:
    periods, seasons = settings.size(520, 40), settings.size(52, 4)
    y = series.structural(np.random.default_rng(settings.seed), periods, seasons)
    return _structural(f"trend + seasonal({seasons}) + noise, {periods} periods", 15, y, seasons)


def sarima(settings: Settings) -> Race:
    names = ["sarima.theta[1]", "sarima.seasonal_theta[1]", "sarima.var"]
    return _univariate("airline SARIMA", 10, AIRLINE, np.log(series.published("airline", "M")), peers.airline, names)


def levels(settings: Settings) -> Race:
    periods, count = settings.size(200, 40), settings.size(6, 2)
    table, model = series.local_levels(np.random.default_rng(settings.seed), periods, count), ssdsl.parse(LOCAL_LEVELS)

    def gain(ours: pd.Series, theirs: np.ndarray) -> float:
        matrices = (
            np.array([[ours[f"{part}.var.full[{max(a, b)},{min(a, b)}]"] for a in table] for b in table])
            for part in ("level", "noise")
        )
        return peers.LocalLevels(table).loglike_at(*matrices) - peers.LocalLevels(table).loglike(theirs)

    job = f"{count} local levels, {count * (count + 1)} parameters, {periods} periods"
    return Race(job, 15, lambda: model.fit(table).params, lambda: peers.estimates(peers.LocalLevels(table)), gain)


def chow_lin(settings: Settings) -> Race:
    indicator, totals = series.days_and_quarters(np.random.default_rng(settings.seed), settings.size(59, 8))
    model = ssdsl.parse(CHOW_LIN)

    def ours() -> tuple[float, np.ndarray]:
        fit = model.fit(indicator, totals)
        return fit.params["ar.phi[1]"], fit.smoothed.value["y"].to_numpy()

    def gain(ours: tuple[float, np.ndarray], theirs: tuple[float, np.ndarray]) -> float:
        dense = peers.DenseChowLin(indicator, totals)
        np.testing.assert_allclose(ours[1], dense.smoothed(ours[0]), rtol=1e-7)
        return dense.regression(ours[0]).loglik - dense.regression(theirs[0]).loglik

    job = f"Chow-Lin, {len(totals)} quarters to {len(indicator):,} days, smoothed"
    return Race(job, 100, ours, lambda: peers.DenseChowLin(indicator, totals).fit(), gain)


def many(settings: Settings) -> Race:
    """The gain is the least over all the series. Both times include standard errors, and starting the processes."""
    rng, model = np.random.default_rng(settings.seed), ssdsl.parse(STRUCTURAL.format(12))
    collection = {f"s{k}": series.structural(rng, 144, 12) for k in range(settings.size(1000, 2))}

    def ours() -> pd.DataFrame:
        return ssdsl.fit_many(model, by=collection, jobs=PROCESSES).set_index("series")

    def theirs() -> list[tuple[np.ndarray, np.ndarray]]:
        with ProcessPoolExecutor(PROCESSES, multiprocessing.get_context("spawn")) as pool:
            return list(pool.map(peers.monthly_estimates, collection.values(), chunksize=10))

    def gain(ours: pd.DataFrame, theirs: list[tuple[np.ndarray, np.ndarray]]) -> float:
        judges = (peers.structural(y, 12) for y in collection.values())
        found = ours.loc[list(collection), [f"estimate:{name}" for name in _STRUCTURAL_NAMES]]
        pairs = zip(judges, found.to_numpy(), theirs, strict=True)
        return float(np.min([judge.loglike(own) - judge.loglike(other[0]) for judge, own, other in pairs]))

    return Race(f"{len(collection):,} monthly structural models, {PROCESSES} processes", 10, ours, theirs, gain, 3)
