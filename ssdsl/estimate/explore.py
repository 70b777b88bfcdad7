"""Where the searches start."""

from __future__ import annotations

import math

import numpy as np

from ssdsl.estimate import draws
from ssdsl.estimate.climb import Summit, climb
from ssdsl.estimate.surface import Surface


def explore(surface: Surface) -> list[Summit]:
    """The ends of the searches, none if the likelihood is nowhere defined."""
    region, guide = surface.region, surface.guide
    given = np.where(np.isnan(region.space.starts) | ~region.is_free, guide.rough, region.space.starts)
    points = [given if region.contains(given) else guide.rough]
    if region.shapes or region.polynomials:
        points += [draws.draw(region, guide.units, guide.faint, levels) for levels in draws.quantiles(region, 20)]
    summits: list[Summit] = []
    for theta, loglik in sorted(map(surface.screen, points), key=lambda pair: -pair[1])[:4]:
        if loglik > -math.inf and (summit := climb(surface, theta, summits)) is not None:
            summits.append(summit)
    return summits
