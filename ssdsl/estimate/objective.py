"""The function that the search maximises."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from ssdsl.estimate.guide import Guide
from ssdsl.estimate.region import Region
from ssdsl.estimate.space import Space
from ssdsl.estimate.starts import survey
from ssdsl.runtime.layout import Floats, Layout
from ssdsl.runtime.tape import Registers

if TYPE_CHECKING:
    from ssdsl.runtime.engine import Engine

_DIFFERENCE_STEP = 2e-5  # relative; near the cube root of a likelihood's rounding error


class Point(NamedTuple):
    """When concentrated, `loglik` is that at `theta * scale**powers`, and `gradient` its derivative in `theta`."""

    loglik: float  # -inf outside the parameter space
    gradient: Floats | None = None  # over the whole vector, on the natural scale; entries of fixed ones are ignored
    scale: float = 1.0


class Objective(Protocol):
    @property
    def observations(self) -> int: ...

    @property
    def guide(self) -> Guide: ...

    def evaluate(self, theta: Floats, score: bool = False, concentrate: bool = False) -> Point:
        """`theta` is the whole parameter vector. `concentrate` is asked for only if the guide has `powers`."""
        ...


class LinearObjective:
    """The likelihood of a linear Gaussian system. A `guide` that `survey` has already made saves making another."""

    def __init__(
        self,
        engine: Engine,
        layout: Layout,
        data: Floats,
        registers: Registers,
        space: Space,
        likelihood: Any,
        guide: Guide | None = None,
    ) -> None:
        self._engine, self._layout, self._data, self._registers = engine, layout, data, registers
        self._space, self._likelihood, self._guide = space, likelihood, guide

    @cached_property
    def observations(self) -> int:
        return self._data.size - int(np.count_nonzero(np.isnan(self._data) | self._layout.identities))

    @cached_property
    def guide(self) -> Guide:
        return self._guide or survey(self._layout, self._data, self._registers, self._space)

    def evaluate(self, theta: Floats, score: bool = False, concentrate: bool = False) -> Point:
        if score and not self._engine.has_exact_score(self._likelihood):
            return self._differenced.evaluate(theta, score, concentrate)
        found = self._engine.evaluate(self._registers.at(theta), self._likelihood, score, concentrate)
        gradient = None if found.score is None else self._registers.gradient(found.score)
        return Point(found.loglik, gradient, found.scale if concentrate else 1.0)

    @cached_property
    def _differenced(self) -> NumericalObjective:
        def loglik(theta: Floats, concentrate: bool) -> Point:
            return self.evaluate(theta, False, concentrate)

        return NumericalObjective(loglik, self._space, self.guide, self.observations)


class NumericalObjective:
    """Gives a score to `loglik(theta, concentrate)`, which returns a float or, if it can concentrate, a `Point`."""

    def __init__(
        self, loglik: Callable[[Floats, bool], Point | float], space: Space, guide: Guide, observations: int
    ) -> None:
        self._loglik, self._region = loglik, Region(space)
        self.guide, self.observations = guide, observations

    def evaluate(self, theta: Floats, score: bool = False, concentrate: bool = False) -> Point:
        point = self._point(theta, concentrate)
        if not score or not math.isfinite(point.loglik):
            return point
        gradient, steps = np.zeros(len(theta)), _DIFFERENCE_STEP * self._sizes(theta)
        for position in self._region.free.tolist():
            gradient[position] = self._derivative(theta, position, steps[position], point.loglik, concentrate)
        return point._replace(gradient=gradient)

    def _point(self, theta: Floats, concentrate: bool) -> Point:
        found = self._loglik(theta, concentrate)
        return found if isinstance(found, Point) else Point(float(found))

    def _sizes(self, theta: Floats) -> Floats:
        """For each parameter, a distance over which the likelihood's slope may change much."""
        region, guide = self._region, self.guide
        sizes = np.maximum(np.abs(theta), guide.units)
        if diagonals := region.diagonals():
            level = (theta[diagonals] / guide.units[diagonals]).max() or 1.0
            sizes[diagonals] = theta[diagonals] + 1e-2 * level * (guide.units * guide.faint)[diagonals]
        for matrix in region.matrices + region.partial_matrices:
            sizes[matrix] = np.sqrt(np.outer(sizes[matrix.diagonal()], sizes[matrix.diagonal()]))
        for position, _, lower, upper, *_ in region.shapes:
            room = min(theta[position] - lower, upper - theta[position])
            sizes[position] = min(sizes[position], room + 1e-2 * sizes[position])
        return sizes

    def _derivative(self, theta: Floats, position: int, step: float, centre: float, concentrate: bool) -> float:
        def moved(distance: float) -> float:
            there = theta.copy()
            there[position] += distance
            return self._point(there, concentrate).loglik if self._region.contains(there) else -math.inf

        ahead, behind = moved(step), moved(-step)
        if math.isfinite(ahead) and math.isfinite(behind):
            return (ahead - behind) / (2 * step)
        for near, distance in ((ahead, step), (behind, -step)):
            if math.isfinite(near) and math.isfinite(far := moved(2 * distance)):
                return (4 * near - 3 * centre - far) / (2 * distance)
        return self._along_the_edge(theta, position, step, concentrate)

    def _along_the_edge(self, theta: Floats, position: int, step: float, concentrate: bool) -> float:
        """An element of a singular covariance matrix can move only together with the two variances that it joins."""
        for matrix in self._region.matrices:
            for row, column in np.argwhere(np.tril(matrix == position, -1)):
                pair = matrix.diagonal()[[row, column]]
                raised = _DIFFERENCE_STEP * self._sizes(theta)[pair]
                ends = np.array([theta, theta])
                ends[:, pair] += raised
                ends[:, position] += (step, -step)
                return (self._point(ends[0], concentrate).loglik - self._point(ends[1], concentrate).loglik) / (
                    2 * step
                )
        return math.nan
