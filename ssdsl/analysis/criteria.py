"""Information criteria of one fit."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ssdsl.estimate.region import Region

if TYPE_CHECKING:
    from ssdsl.problem.route import Route


def estimated_params(problem: Route) -> int:
    return len(Region(problem.space).free)


def aic_and_bic(problem: Route, loglik: float) -> tuple[float, float]:
    count = estimated_params(problem) + problem.unknowns
    return float(-2 * loglik + 2.0 * count), float(-2 * loglik + math.log(max(problem.observations, 1)) * count)
