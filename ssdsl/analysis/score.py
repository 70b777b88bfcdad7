"""The score and the expected information of a model at a point that is not its maximum."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ssdsl.analysis.refitting import theta_from
from ssdsl.estimate.region import Region
from ssdsl.problem.general import General
from ssdsl.runtime.engine import Engine, Inadmissible
from ssdsl.runtime.layout import Floats
from ssdsl.runtime.likelihood import identity_rows

if TYPE_CHECKING:
    from ssdsl.problem.modes import Points
    from ssdsl.results.fit import Fit

_STEP = 1e-5  # relative
_NOT_ZERO = 1e-300  # a coef held at exactly 0 would be compiled out


def score_and_information(
    fit: Fit, values: Mapping[str, float], params: Sequence[str], coefs: Mapping[str, float]
) -> tuple[Floats, Floats]:
    """In `params` and then `coefs`, at `values`; `coefs` gives a scale for each. Raises Inadmissible.

    The information is summed from the innovations' derivatives. Unlike the Hessian, it is positive definite
    away from the maximum and on a boundary, and it makes the statistic independent of the parametrisation.
    """
    route = fit._problem
    if coefs:
        held = {name: values[name] or _NOT_ZERO for name in coefs}
        route = fit.model._problem(route.extract, fit._fix | held, route.likelihood)
    own = theta_from(route, values)
    gradient = route.objective.evaluate(own, score=True).gradient if params else own
    problem, theta = route.general(own)
    if gradient is None or not np.isfinite(theta).all():
        raise Inadmissible
    points = problem.mode(theta).points
    errors, variances, signs = _pass(problem, theta, points)
    sizes = dict(zip(problem.space.names, _sizes(problem, theta), strict=True))
    steps = {name: _STEP * sizes[name] for name in params} | {name: 0.1 * scale for name, scale in coefs.items()}
    score, slopes = [], []
    for name, step in steps.items():
        of_errors, of_variances = _derivatives(problem, theta, points, problem.space.names.index(name), step)
        if name in coefs:
            of_errors *= signs > 0  # Identities are no evidence about params, but they do help to determine coefs.
            score.append(-np.nansum(errors * of_errors / variances))
        else:
            score.append(gradient[route.space.names.index(name)])
        slopes.append(np.concatenate([of_errors / np.sqrt(variances), of_variances / variances / math.sqrt(2)]))
    stacked = np.nan_to_num(slopes)
    return np.array(score), (stacked * np.tile(signs, 2)) @ stacked.T


def _sizes(problem: General, theta: Floats) -> Floats:
    guide, region = problem.objective.guide, Region(problem.space)
    sizes, diagonals = np.maximum(np.abs(theta), 1e-2 * guide.units), region.diagonals()
    sizes[diagonals] = (theta + 1e-4 * guide.units * guide.faint)[diagonals]
    for matrix in region.matrices + region.partial_matrices:
        sizes[matrix] = np.sqrt(np.outer(sizes[matrix.diagonal()], sizes[matrix.diagonal()]))
    return sizes


def _derivatives(problem: General, theta: Floats, points: Points, position: int, step: float) -> list[Floats]:
    """Of the errors and their variances; one-sided at the edge of the space."""
    ends = {}
    for distance in (step, -step, 0.0):
        moved = theta.copy()
        moved[position] += distance
        try:
            ends[distance] = _pass(problem, moved, points)[:2]
        except Inadmissible:
            continue
        if len(ends) == 2:
            high, low = max(ends), min(ends)
            return [(ahead - behind) / (high - low) for ahead, behind in zip(ends[high], ends[low], strict=True)]
    raise Inadmissible


def _pass(problem: General, theta: Floats, points: Points) -> tuple[Floats, Floats, Floats]:
    """Errors, variances and signs: what the identities alone would tell counts against."""
    machine = problem.machine(signals=points)  # a new one, since an engine takes held values as unchanging
    values, engine = machine.at(theta), machine.engine
    moments = [np.array(engine.innovations(values)).reshape(2, -1)]
    if len(identity_rows(engine.layout, engine.data)):
        alone = Engine(engine.layout, np.where(engine.layout.identities, engine.data, np.nan), engine.live)
        moments.append(np.array(alone.innovations(values)).reshape(2, -1))
    signs = np.repeat([1.0, -1.0][: len(moments)], engine.data.size)
    errors, variances = np.hstack(moments)
    return errors, variances, signs
