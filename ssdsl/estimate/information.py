"""The covariance of the estimates, from the observed information."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ssdsl.estimate.chart import Chart
from ssdsl.estimate.objective import Objective
from ssdsl.estimate.region import connected_groups
from ssdsl.estimate.search import Optimum
from ssdsl.estimate.space import Space
from ssdsl.estimate.surface import Surface
from ssdsl.runtime.layout import Floats

_STEP = 2e-4  # in a coordinate
_LONGEST_STEP = 0.02  # in standard errors
_FLAT = 1e-3  # the curvature at which a standard error would be 30 large changes
_DEPENDENT = 1e-9  # an eigenvalue of the information, scaled to a unit diagonal
_INVOLVED = 1e-3  # the share of a flat direction that makes a parameter part of it


@dataclass(frozen=True, eq=False)
class Uncertainty:
    covariance: Floats  # 0 for fixed parameters; NaN for those on a bound or not identified
    unidentified: tuple[tuple[int, ...], ...]  # groups that can move together without changing the likelihood


def uncertainty(objective: Objective, space: Space, optimum: Optimum) -> Uncertainty:
    """Invert the information in the search's coordinates, where every step is admissible and units play no part.

    At a maximum, carrying that inverse to the natural scale gives the inverse of the natural scale's information.
    """
    size = len(space.fixed)
    covariance, undefined = np.zeros((size, size)), np.isnan(space.fixed)
    groups: tuple[tuple[int, ...], ...] = ()
    if undefined.any() and math.isfinite(optimum.loglik) and not optimum.unbounded:
        with np.errstate(all="ignore"):
            information, jacobian, failed = _information(Surface(objective, space), optimum)
            inverse, flat = _inverted(information)
        covariance = jacobian @ inverse @ jacobian.T
        groups = _groups(jacobian, flat, optimum.on_bound)
        undefined = failed
        undefined[[*optimum.on_bound, *(k for group in groups for k in group)]] = True
    covariance[np.ix_(undefined, np.isnan(space.fixed))] = covariance[np.ix_(np.isnan(space.fixed), undefined)] = np.nan
    return Uncertainty(covariance, groups)


def _information(surface: Surface, optimum: Optimum) -> tuple[Floats, Floats, np.ndarray]:
    """Minus the Hessian in the coordinates off their bounds, their Jacobian, and the parameters that failed."""
    chart = Chart(surface.region, surface.guide, optimum.theta, adapt=False)
    x = chart.locate(optimum.theta)
    room = np.minimum(x - chart.lower, chart.upper - x)
    room[: len(chart.positions)][np.isin(chart.positions, optimum.on_bound)] = 0.0

    def difference(k: int, step: float) -> tuple[Floats, Floats | None]:
        thetas, gradients = [], []
        for sign in (1, -1):
            moved = x.copy()
            moved[k] += sign * step
            thetas.append(chart.place(moved))
            gradient = surface.evaluate(thetas[-1], score=True).gradient
            gradients.append(np.full(len(x), np.nan) if gradient is None else chart.pull(gradient))
        row = (gradients[1] - gradients[0]) / (2 * step)
        return (thetas[0] - thetas[1]) / (2 * step), row if np.isfinite(row).all() else None

    kept, rows, columns, failed = [], [], [], np.zeros(len(optimum.theta), dtype=np.bool_)
    for k in (room > 0).nonzero()[0].tolist():
        step = min(_STEP, room[k])
        column, row = difference(k, step)
        for _ in range(4):  # A sharp peak, or a wall nearby, needs a shorter step.
            if row is not None and abs(row[k]) * step**2 < _LONGEST_STEP**2:
                break
            step = step / 30 if row is None else 0.1 * _LONGEST_STEP / math.sqrt(abs(row[k]))
            column, row = difference(k, step)
        if row is None:
            failed |= column != 0
        else:
            kept.append(k)
            rows.append(row)
            columns.append(column)
    information = np.array(rows).reshape(len(kept), len(x))[:, kept]
    return information, np.array(columns).reshape(len(kept), len(failed)).T, failed


def _inverted(information: Floats) -> tuple[Floats, Floats]:
    """The inverse over the directions in which the likelihood falls, and the other directions."""
    sizes = np.sqrt(np.maximum(information.diagonal(), 1.0))
    scaled = information / np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    # The two differences that estimate each cross term disagree by about the error in them.
    errors = np.linalg.norm((scaled - scaled.T) @ vectors, axis=0)
    directions = vectors / sizes[:, None]
    flat = values < np.maximum(_DEPENDENT + 3 * errors, _FLAT * (directions**2).sum(axis=0))
    return (directions[:, ~flat] / values[~flat]) @ directions[:, ~flat].T, directions[:, flat]


def _groups(jacobian: Floats, flat: Floats, on_bound: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    if not flat.size:
        return ()
    lengths = np.linalg.norm(jacobian, axis=1)
    moves = jacobian @ np.linalg.qr(flat)[0] / np.where(lengths > 0, lengths, 1.0)[:, None]
    moves[list(on_bound)] = 0.0
    shares = np.linalg.norm(moves, axis=1)
    involved = (shares > _INVOLVED).nonzero()[0]
    moves = moves[involved] / shares[involved, None]
    return tuple(
        tuple(involved[group].tolist()) for group in connected_groups(np.abs(moves @ moves.T) > 10 * _INVOLVED)
    )
