"""Smoothed and filtered values of any expression of a model's series."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from ssdsl.compiler.dynamics import Dynamics, Row
from ssdsl.compiler.forms import Form, nonlinear_keys, split
from ssdsl.compiler.numeric import evaluate
from ssdsl.compiler.symbols import VARIABLE, Atom, Label, Series, Signal, Total, atoms_of
from ssdsl.errors import DataError
from ssdsl.problem.modes import NO_MODE, Known, Points
from ssdsl.problem.problem import Problem
from ssdsl.problem.route import Band
from ssdsl.runtime.layout import Flags, Floats

INNER = Signal(Label("inner"))
_SETTLED_FOR_FILTERING = 1e-9

Moments = tuple[Floats, Floats]
Estimator = Callable[[Sequence[Form], Points], Moments]


@dataclass(frozen=True, eq=False)
class Output:
    """An expression as a function, if one is needed, of something that is or can be made linear."""

    inner: Expr
    outer: Expr | None
    form: Form
    points: dict[Signal, Atom]

    @classmethod
    def of(cls, expression: Expr, dynamics: Dynamics) -> Output:
        inner = expression
        while nonlinear_keys(split(inner)):
            holders = [argument for argument in inner.args if atoms_of(argument, VARIABLE)]
            if len(holders) > 1 or not _is_monotone(inner):
                inner = expression
                break
            inner = holders[0]
        points: dict[Signal, Atom] = {}
        form = dynamics.form(inner, points)
        # The rows have points of their own for the same variables.
        renamed = {point: Signal(point.label, held=True) for point in points}
        form = {key: weight.xreplace(renamed) for key, weight in form.items()} if points else form
        outer = None if inner is expression else expression.xreplace({inner: INNER})
        return cls(inner, outer, form, {renamed[point]: atom for point, atom in points.items()})


def _is_monotone(node: Expr) -> bool:
    name = type(node).__name__
    return not (name in ("sin", "cos", "Abs", "Floor", "Larger") or (node.is_Pow and node.exp.is_even))


def named_series(dynamics: Dynamics) -> dict[str, Expr]:
    return {str(label): dynamics.transforms.internal(Series(label)) for label in dynamics.reported}


def smoothed(problem: Problem, theta: Floats, expressions: Sequence[Expr]) -> Band:
    """The expressions are in the variables of the dynamics."""
    mode = problem.mode(theta)
    if not mode.found and problem.is_extended:
        raise DataError(f"for the forecast, {NO_MODE}")

    def estimator(forms: Sequence[Form], signals: Points) -> Moments:
        return problem.machine(forms, mode.points | signals).smooth(theta)

    band = _band(problem, theta, expressions, estimator)
    if not problem.dynamics.bounds or not mode.found:
        return band
    bounded = problem.bounded(theta)
    centre, outer = _band(problem, theta, expressions, bounded.means).centre, dict(band.outer)
    for place, expression in enumerate(expressions):
        own_units = outer.get(place)
        if snap := bounded.snapping(expression, own_units(centre[:, place]) if own_units else centre[:, place]):
            if own_units:
                outer[place] = _composed(snap, own_units)
            else:
                centre[:, place] = snap(centre[:, place])
    return Band(centre, band.spread, outer, band.slopes)


def _composed(second: Callable[[Floats], Floats], first: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    return lambda values: second(first(values))


def filtered(problem: Problem, theta: Floats, expressions: Sequence[Expr]) -> Band:
    data = problem.as_arrived()
    stages = [(0, len(data), {})] if problem.is_linear else _modes_in_real_time(problem, theta, data)

    def estimator(forms: Sequence[Form], signals: Points) -> Moments:
        moments, machine = np.full((2, len(data), len(forms)), np.nan), None
        for begin, end, points in stages:
            machine = machine or problem.machine(forms, points | signals, data)
            machine.move_to(points)
            moments[:, begin:end] = np.array(machine.filter(theta))[:, begin:end]
        return moments[0], moments[1]

    return _band(problem, theta, expressions, estimator)


def _modes_in_real_time(problem: Problem, theta: Floats, data: Floats) -> list[tuple[int, int, Points]]:
    """The whole sample's mode knows the future, so each arrival of data has its own. Those not found stay NaN."""
    arrivals = sorted({0, *np.flatnonzero(~np.isnan(data).all(axis=1)).tolist()})
    stages, points, data = [], problem.mode(theta).points, data.copy()
    for begin, end in reversed(list(zip(arrivals, [*arrivals[1:], len(data)], strict=True))):
        data[end:] = np.nan
        if (mode := problem.mode_given(theta, data, points, settled=_SETTLED_FOR_FILTERING)).found:
            points = mode.points
            stages.append((begin, end, points))
    return stages


def _output(problem: Problem, expression: Expr) -> Output:
    outputs = problem.plan.memo("outputs", dict[Expr, Output])
    if expression not in outputs:
        outputs[expression] = Output.of(expression, problem.dynamics)
    return outputs[expression]


def _band(problem: Problem, theta: Floats, expressions: Sequence[Expr], estimator: Estimator) -> Band:
    outputs = {place: _output(problem, expression) for place, expression in enumerate(expressions)}
    outputs = {place: output for place, output in outputs.items() if problem.plan.is_estimable(output.form)}
    variables = {point: atom for output in outputs.values() for point, atom in output.points.items()}
    points: Points = {}
    if variables:
        means = estimator([problem.dynamics.form(atom) for atom in variables.values()], {})[0]
        points = dict(zip(variables, means.T, strict=True))
    centre, variance = np.full((2, problem.calendar.length, len(expressions)), np.nan)
    forms = [output.form for output in outputs.values()]
    finite = {point: np.nan_to_num(values, nan=0.5) for point, values in points.items()}
    centre[:, list(outputs)], variance[:, list(outputs)] = estimator(forms, finite)
    known = problem.known(theta)
    outer, slopes = {}, {}
    for place, output in outputs.items():
        for point in output.points:
            centre[np.isnan(points[point]), place] = variance[np.isnan(points[point]), place] = np.nan
        if output.outer is not None:
            outer[place] = _function(output.outer, known)
            slopes[place] = _function(output.outer.diff(INNER), known)(centre[:, place])
    return Band(centre, np.sqrt(variance), outer, slopes)


def _function(expression: Expr, known: Known) -> Callable[[Floats], Floats]:
    return lambda values: evaluate(expression, lambda atom: values if atom == INNER else known(atom))


def extrapolated(problem: Problem, expressions: Sequence[Expr]) -> Flags:
    """Before the first or after the last period that a series' figures cover.

    Its figures are those that measure it alone; if there are none, those that it is part of; failing that, all.
    """
    length = problem.calendar.length
    alone: dict[Label | None, tuple[int, int]] = {}
    shared: dict[Label | None, tuple[int, int]] = {}
    for row, present in zip(problem.rows, problem.given().T, strict=True):
        covered = np.flatnonzero(problem.alignment.measured(row, present))
        if row.column is None or not len(covered):
            continue
        for labels in measured_series(row, problem.dynamics):
            for spans, keys in ((shared, [None, *labels]), (alone, labels if len(labels) == 1 else [])):
                for key in keys:
                    first, last = spans.get(key, (length, -1))
                    spans[key] = (min(first, covered[0]), max(last, covered[-1]))
    spans, periods = shared | alone, np.arange(length)
    flags = np.empty((length, len(expressions)), dtype=bool)
    for place, expression in enumerate(expressions):
        own = [spans[atom.label] for atom in atoms_of(expression, Series) if atom.label in spans]
        firsts, lasts = zip(*own or [spans.get(None, (length, -1))], strict=True)
        flags[:, place] = (periods < max(firsts)) | (periods > min(lasts))
    return flags


def measured_series(row: Row, dynamics: Dynamics) -> Iterator[set[Label]]:
    """The series in a row, and those in the definition of its column if it has one."""
    parts = [row.expression, *(dynamics.summands[total] for total in row.totals)]
    yield {atom.label for part in parts for atom in atoms_of(part, Series) if not isinstance(atom, Total)}
    if not row.totals and row.column in dynamics.solved:
        for observation in dynamics.program.observations:
            if observation.column == row.column:
                yield {atom.label for atom in atoms_of(observation.right, Series)}
