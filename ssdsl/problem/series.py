"""Smoothed and filtered values of any expression of a model's series."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Expr

from ssdsl.compiler.dynamics import Dynamics
from ssdsl.compiler.forms import Form, nonlinear_keys, split
from ssdsl.compiler.numeric import as_float, evaluate
from ssdsl.compiler.symbols import ONE, VARIABLE, Atom, Label, Series, Signal, atoms_in, atoms_of
from ssdsl.errors import DataError
from ssdsl.problem.bounds import Holding, Infeasible, hold_within
from ssdsl.problem.modes import Known, Points, curves_of, find_mode
from ssdsl.problem.problem import NO_MODE, Problem
from ssdsl.problem.route import Band
from ssdsl.runtime.layout import Flags, Floats

_INNER = Signal(Label("inner"))
_SNAP = 1e-8  # how far beyond a bound, against the series' size, rounding may leave a value that is on it

Moments = tuple[Floats, Floats]
Estimator = Callable[[Sequence[Form], Points], Moments]


@dataclass(frozen=True, eq=False)
class _Output:
    """An expression as a function, if one is needed, of something that is or can be made linear."""

    inner: Expr
    outer: Expr | None
    form: Form
    points: dict[Signal, Atom]

    @classmethod
    def of(cls, expression: Expr, dynamics: Dynamics) -> _Output:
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
        outer = None if inner is expression else expression.xreplace({inner: _INNER})
        return cls(inner, outer, form, {renamed[point]: atom for point, atom in points.items()})


def _is_monotone(node: Expr) -> bool:
    name = type(node).__name__
    return not (name in ("sin", "cos", "Abs", "Floor", "Larger") or (node.is_Pow and node.exp.is_even))


def named_series(dynamics: Dynamics) -> dict[str, Expr]:
    return {str(label): dynamics.transforms.internal(Series(label)) for label in dynamics.reported}


def smoothed(problem: Problem, theta: Floats, expressions: Sequence[Expr]) -> Band:
    """The expressions are in the variables of the dynamics."""
    points = problem.mode(theta).points

    def estimator(forms: Sequence[Form], signals: Points) -> Moments:
        return problem.machine(forms, points | signals).smooth(theta)

    band = _band(problem, theta, expressions, estimator)
    if not problem.dynamics.bounds:
        return band
    bounded = _Bounded(problem, theta)
    centre = _band(problem, theta, expressions, bounded.means).centre
    bounded.snap(centre, [_output(problem, expression).inner for expression in expressions])
    return Band(centre, band.spread, band.outer, band.slopes)


def filtered(problem: Problem, theta: Floats, expressions: Sequence[Expr]) -> Band:
    stages = [(0, problem.calendar.length, {})] if problem.is_linear else _modes_in_real_time(problem, theta)

    def estimator(forms: Sequence[Form], signals: Points) -> Moments:
        moments = np.full((2, problem.calendar.length, len(forms)), np.nan)
        for begin, end, points in stages:
            moments[:, begin:end] = np.array(problem.machine(forms, points | signals).filter(theta))[:, begin:end]
        return moments[0], moments[1]

    return _band(problem, theta, expressions, estimator)


def _modes_in_real_time(problem: Problem, theta: Floats) -> list[tuple[int, int, Points]]:
    """The whole sample's mode knows the future, so each arrival of data has its own. Those not found stay NaN."""
    arrivals = sorted({0, *np.flatnonzero(~np.isnan(problem.data).all(axis=1)).tolist()})
    stages, points, data = [], problem.mode(theta).points, problem.data.copy()
    for begin, end in reversed(list(zip(arrivals, [*arrivals[1:], len(data)], strict=True))):
        data[end:] = np.nan
        if (mode := problem.mode_given(theta, data, points)).found:
            points = mode.points
            stages.append((begin, end, points))
    return stages


def _output(problem: Problem, expression: Expr) -> _Output:
    outputs = problem.plan.memo("outputs", dict[Expr, _Output])
    if expression not in outputs:
        outputs[expression] = _Output.of(expression, problem.dynamics)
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
            slopes[place] = _function(output.outer.diff(_INNER), known)(centre[:, place])
    return Band(centre, np.sqrt(variance), outer, slopes)


def _function(expression: Expr, known: Known) -> Callable[[Floats], Floats]:
    return lambda values: evaluate(expression, lambda atom: values if atom == _INNER else known(atom))


def extrapolated(problem: Problem, expressions: Sequence[Expr]) -> Flags:
    """Before the first or after the last period covered by the figures of a series; by any figures, if it has none."""
    dynamics, periods = problem.dynamics, np.arange(problem.calendar.length)
    spans: dict[Label | None, tuple[int, int]] = {}
    for row, data in zip(problem.rows, problem.data.T, strict=True):
        covered = np.flatnonzero(problem.alignment.covered(row, ~np.isnan(data)))
        if row.column is not None and len(covered):
            parts = [row.expression, *(dynamics.summands[total] for total in row.totals)]
            for label in (None, *(atom.label for part in parts for atom in atoms_of(part, Series))):
                first, last = spans.get(label, (len(periods), -1))
                spans[label] = (min(first, covered[0]), max(last, covered[-1]))
    flags = np.empty((len(periods), len(expressions)), dtype=bool)
    for place, expression in enumerate(expressions):
        own = [spans[atom.label] for atom in atoms_of(expression, Series) if atom.label in spans]
        firsts, lasts = zip(*own or [spans.get(None, (len(periods), -1))], strict=True)
        flags[:, place] = (periods < max(firsts)) | (periods > min(lasts))
    return flags


class _Bounded:
    """The posterior mode within the model's bounds."""

    def __init__(self, problem: Problem, theta: Floats) -> None:
        self._problem, self._theta = problem, theta
        dynamics = problem.dynamics
        self._rows = tuple(dynamics.bounds)
        self._applies = ~np.isnan(problem.alignment.data(self._rows))
        self._points = problem.mode(theta).points
        variables = dynamics.points | dynamics.bound_points
        if not variables:
            self._holding = self._hold({})
            return
        forms = [dynamics.form(atom) for atom in variables.values()]

        def smooth(points: Points) -> Points:
            self._points, self._holding = points, self._hold(points)
            return dict(zip(variables, self.means(forms, {})[0].T, strict=True))

        free = problem.machine(forms, self._points).smooth(theta, False)[0]
        start = dict(zip(variables, np.nan_to_num(free.T, nan=0.5), strict=True)) | self._points
        present = [*~np.isnan(problem.data.T), *self._applies.T]
        curves = curves_of(zip(problem.rows + self._rows, present, strict=True), problem.alignment)
        if not find_mode(curves, start, smooth, problem.known(theta)).found:
            raise DataError(f"within the bounds, {NO_MODE}", self._rows[0].span, "check that the data can meet them")

    def _smooth(self, forms: Sequence[Form], signals: Points, holding: Holding) -> Moments:
        softness = {row.softness: column for row, column in zip(self._rows, holding.variances.T, strict=True)}
        data = np.hstack([self._problem.data, holding.targets])
        return self._problem.machine(forms, signals | softness, data, self._rows).smooth(self._theta, False)

    def _hold(self, points: Points) -> Holding:
        forms = [row.form for row in self._rows]
        free, variance = self._problem.machine(forms, points).smooth(self._theta)
        constants = [abs(as_float(row.expression.as_coeff_Add()[0])) for row in self._rows]
        sizes = np.nan_to_num(np.abs(free) + np.sqrt(variance)).max(axis=0) + constants
        # A member that identities hold at 0 has no size but rounding's, so it borrows from its statement's others.
        largest = {
            row.span: size for size, row in sorted(zip(sizes, self._rows, strict=True), key=lambda pair: pair[0])
        }
        sizes = np.maximum(sizes, [1e-6 * largest[row.span] for row in self._rows])
        try:
            return hold_within(free, variance, self._applies, lambda h: self._smooth(forms, points, h)[0], sizes)
        except Infeasible as failure:
            row = self._rows[failure.bound]
            date = self._problem.alignment.date(row, failure.period)
            message = f"{row.name} cannot hold in {date}: the data and identities break it by {failure.shortfall:.3g}"
            raise DataError(message, row.span, "correct the data, or loosen the bound") from None

    def means(self, forms: Sequence[Form], signals: Points) -> Moments:
        return self._smooth(forms, self._points | signals, self._holding)

    def snap(self, centre: Floats, expressions: Sequence[Expr]) -> None:
        """Nobody wants to publish -1e-15 for a series that is held at 0."""
        places = {expression: place for place, expression in enumerate(expressions)}
        for row, applies in zip(self._rows, self._applies.T, strict=True):
            form = split(row.expression)
            keys = [key for key in form if key is not ONE]
            if len(keys) == 1 and keys[0] in places and not any(map(atoms_in, form.values())):
                slope, values = as_float(form[keys[0]]), centre[:, places[keys[0]]]
                edge = 0.0 - as_float(form[ONE]) / slope if ONE in form else 0.0
                size = max(np.nan_to_num(np.abs(values)).max(), abs(edge), 1e-7)
                values[applies & (slope * (values - edge) < 0) & (np.abs(values - edge) < _SNAP * size)] = edge
