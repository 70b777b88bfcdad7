"""The posterior mode under bounds on series, by an interior point method whose Newton steps are smoothing passes.

A bound g >= 0 with slack s and multiplier m enters a step as an observation of g with variance s/m. The cost is
therefore linear in the number of periods, and every step meets all totals and identities.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssdsl.runtime.layout import Flags, Floats

_MOST_STEPS = 200
_MET = 1e-10  # a violation, against the size of the bounded expression
_CENTRED = 1e-9  # the mean of slack times multiplier at which the binding bounds can be told
_TO_THE_EDGE = 0.995
_MOST_CORRECTIONS = 20
_AGREES = 1e-2  # in standard errors, between the exact solution and the interior one that suggested it


@dataclass(frozen=True, eq=False)
class Holding:
    """Observations of the bounds that give the bounded mode. All arrays are (periods, bounds)."""

    targets: Floats  # NaN where a bound is not observed
    variances: Floats

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> Holding:
        return cls(np.full(shape, np.nan), np.zeros(shape))


class Infeasible(Exception):
    def __init__(self, period: int, bound: int, shortfall: float) -> None:
        self.period, self.bound, self.shortfall = period, bound, shortfall


def hold_within(
    free: Floats,
    variance: Floats,
    applies: Flags,
    smooth: Callable[[Holding], Floats],
    sizes: Floats,
) -> Holding:
    """`free` and `variance` are the bounds' moments without bounds; `smooth` gives their means with a holding."""
    tolerance = _MET * sizes * np.ones_like(free)
    applies = applies & ~np.isnan(free)
    movable = applies & (np.sqrt(variance) > tolerance)
    _require_met(free, applies & ~movable, tolerance)
    nothing = Holding(np.full(free.shape, np.nan), np.zeros(free.shape))
    if not (free < -tolerance)[movable].any():
        return nothing

    def holding(targets: Floats | float, variances: Floats | float, where: Flags) -> Holding:
        result = Holding(nothing.targets.copy(), nothing.variances.copy())
        result.targets[where], result.variances[where] = targets, variances
        return result

    spread = np.sqrt(variance[movable])
    worst = max(1.0, float(np.max(-free[movable] / spread)))
    slack = np.maximum(free[movable], 0.0) + worst * spread
    multiplier = worst**2 / slack
    unmet, centring = 1.0, 0.3
    for _ in range(_MOST_STEPS):
        mean_product = float(np.mean(slack * multiplier))
        variances, targets = slack / multiplier, slack + centring * mean_product / multiplier
        soft = holding(targets, variances, movable)
        reached = smooth(soft)
        slack_step = reached[movable] - slack
        multiplier_step = (targets - reached[movable]) / variances - multiplier
        length = min(_room(slack, slack_step), _room(multiplier, multiplier_step))
        slack, multiplier = slack + length * slack_step, multiplier + length * multiplier_step
        unmet *= 1 - length
        centring = 0.05 if length > 0.9 else 0.2 if length > 0.5 else 0.6
        if (mean_product < _CENTRED and unmet < _CENTRED) or not length > 1e-10:
            break
    binding = np.zeros(free.shape, dtype=bool)
    binding[movable] = slack < multiplier * spread**2
    for _ in range(_MOST_CORRECTIONS):
        exact = holding(0.0, 0.0, binding)
        means = smooth(exact)
        violated = movable & (means < -tolerance)
        if not violated.any() and (np.abs(means - reached)[movable] <= _AGREES * spread).all():
            return exact
        if not (violated & ~binding).any():
            break
        binding |= violated
    _require_met(reached, movable, np.maximum(tolerance, 1e-7 * np.sqrt(variance)))
    return soft


def _room(values: Floats, steps: Floats) -> float:
    falling = steps < 0
    return min(1.0, _TO_THE_EDGE * float(np.min(-values[falling] / steps[falling], initial=np.inf)))


def _require_met(means: Floats, where: Flags, tolerance: Floats) -> None:
    violated = where & ~(means >= -tolerance)
    if violated.any():
        period, bound = np.unravel_index(np.argmin(np.where(violated, means, np.inf)), means.shape)
        raise Infeasible(int(period), int(bound), -float(means[period, bound]))
