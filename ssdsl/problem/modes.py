"""The posterior mode of a model with nonlinear rows, by linearising again and again."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Expr

from ssdsl.compiler.dynamics import Row, point_of
from ssdsl.compiler.forms import nonlinear_keys, split
from ssdsl.compiler.numeric import evaluate
from ssdsl.compiler.symbols import VARIABLE, Atom, Signal, Total, atoms_of
from ssdsl.problem.alignment import Alignment
from ssdsl.runtime.layout import Flags, Floats

Points = dict[Signal, Floats]
Known = Callable[[Atom], Floats | float]

_MOST_ITERATIONS = 500
_SETTLED = 1e-12  # the relative change in a nonlinear term
_SETTLED_IN_NOISE = 1e-7  # enough when rounding stops further progress: rows are then off by its square
_BEND = 0.5  # how far a term may leave its tangent in one step, against the tangent's own change
_HALVINGS = 40
_TRUSTING_HALVINGS = 4  # at a point of zero slope every step bends, so after these it need only be defined
_GRID = np.sinh(np.linspace(-70, 70, 141)) * 1e-12


@dataclass(frozen=True, eq=False)
class Curve:
    """A nonlinear term, and the periods in which a row depends on it."""

    term: Expr
    used: Flags

    @cached_property
    def variables(self) -> list[Atom]:
        return atoms_of(self.term, VARIABLE)

    @cached_property
    def slopes(self) -> list[Expr]:
        return [self.term.diff(variable) for variable in self.variables]


@dataclass(frozen=True, eq=False)
class Mode:
    points: Points
    found: bool


def curves_of(rows: Iterable[tuple[Row, Flags]], alignment: Alignment) -> list[Curve]:
    """Each row comes with the periods in which it is present."""
    used: dict[Expr, Flags] = {}
    for row, present in rows:
        parts = [(row.expression, present)]
        parts += [(alignment.dynamics.summands[total], alignment.covered(row, present)) for total in row.totals]
        for expression, periods in parts:
            for term in nonlinear_keys(split(expression)):
                used[term] = used.get(term, False) | periods
    return [Curve(term, periods) for term, periods in used.items()]


def _at(points: Mapping[Signal, Floats], known: Known) -> Known:
    return lambda atom: points[point_of(atom)] if isinstance(atom, VARIABLE) else known(atom)


def find_mode(curves: Sequence[Curve], start: Points, smooth: Callable[[Points], Points], known: Known) -> Mode:
    """`smooth` gives the variables' smoothed values in the model linearised at some points."""
    points, relaxation, previous, best = start, 1.0, None, np.inf
    for _ in range(_MOST_ITERATIONS):
        steps = {point: np.nan_to_num(value - points[point]) for point, value in smooth(points).items()}
        changes, sizes = _tangent_changes(curves, points, steps, known)
        residual = np.concatenate([change[curve.used] for curve, change in zip(curves, changes, strict=True)])
        scales = np.concatenate([size[curve.used] for curve, size in zip(curves, sizes, strict=True)])
        residual = residual / (scales + 1e-6 * scales.max(initial=0.0) + np.finfo(float).tiny)
        distance = np.abs(residual).max(initial=0.0)
        if not np.isfinite(distance):
            break
        if distance <= _SETTLED or best <= distance <= _SETTLED_IN_NOISE:
            return Mode(points, True)
        best = min(best, distance)
        if previous is not None and (turn := residual - previous).any():
            # Aitken's rule: shortens steps that swing to and fro, and lengthens those that creep.
            relaxation = float(np.clip(-relaxation * (previous @ turn) / (turn @ turn), 0.02, 1.5))
        points, is_shortened = _stepped(curves, points, steps, relaxation, known)
        previous, relaxation = (None, min(1.0, 2 * relaxation)) if is_shortened else (residual, relaxation)
    return Mode(points, False)


def _tangent_changes(
    curves: Sequence[Curve], points: Points, steps: Points, known: Known
) -> tuple[list[Floats], list[Floats]]:
    """For each term, the change along its tangent (the sum of the sizes of its parts), and the term's own size."""
    changes, sizes = [], []
    here = _at(points, known)
    for curve in curves:
        pairs = [(evaluate(slope, here), point_of(v)) for slope, v in zip(curve.slopes, curve.variables, strict=True)]
        parts = np.array([slope * steps[point] for slope, point in pairs])
        changes.append(np.copysign(np.abs(parts).sum(axis=0), parts.sum(axis=0)))
        sizes.append(np.abs(evaluate(curve.term, here)) + sum(np.abs(slope * points[point]) for slope, point in pairs))
    return changes, sizes


def _stepped(
    curves: Sequence[Curve], points: Points, steps: Points, relaxation: float, known: Known
) -> tuple[Points, bool]:
    """Points only say where to linearise, so each period can shorten its own step."""
    here = _at(points, known)
    used = np.any([curve.used for curve in curves], axis=0)
    lengths = np.full(len(used), relaxation)
    tangents = []
    for curve in curves:
        parts = [evaluate(s, here) * steps[point_of(v)] for s, v in zip(curve.slopes, curve.variables, strict=True)]
        tangents.append((evaluate(curve.term, here), np.sum(parts, axis=0), np.abs(parts).sum(axis=0)))
    with np.errstate(all="ignore"):
        for halvings in range(_HALVINGS):
            trial = {point: values + lengths * steps.get(point, 0.0) for point, values in points.items()}
            there, too_far = _at(trial, known), np.zeros(len(used), dtype=bool)
            for curve, (value, change, reach) in zip(curves, tangents, strict=True):
                bend = np.abs(evaluate(curve.term, there) - value - lengths * change)
                allowed = _BEND * lengths * reach + 1e-9 * np.abs(value)
                if halvings >= _TRUSTING_HALVINGS:
                    allowed = np.where(reach == 0, np.inf, allowed)
                too_far |= ~np.isfinite(bend + sum(evaluate(slope, there) for slope in curve.slopes)) | (bend > allowed)
            if not too_far.any():
                break
            lengths[too_far] *= 0.5 if halvings < _HALVINGS - 2 else 0.0
    return trial, bool((lengths[used] < relaxation).any())


def first_points(rows: Sequence[Row], data: Floats, alignment: Alignment, known: Known) -> Points:
    """For each figure, the one value that would reproduce it if every variable under a function had it."""
    length = len(data)
    guesses: dict[Signal, list[Floats]] = {point: [] for point in alignment.dynamics.points}
    for place, row in enumerate(rows):
        present = ~np.isnan(data[:, place])
        variables = {v for curve in curves_of([(row, present)], alignment) for v in curve.variables}
        if not variables or not present.any():
            continue
        even = _EvenRow(row, variables, np.flatnonzero(present), alignment, known)
        common = even.solve(data[present, place])
        if (solved := np.isfinite(common)).any():
            for variable in variables:
                values = even.value(variable, common)
                guesses[point_of(variable)].append(np.interp(np.arange(length), even.periods[solved], values[solved]))
    # Unequal defaults, lest a ratio or a difference start at a point where it is degenerate.
    return {
        point: np.mean(found, axis=0) if found else np.full(length, 0.5 + 0.1 / (1 + number))
        for number, (point, found) in enumerate(guesses.items())
    }


@dataclass(frozen=True, eq=False)
class _EvenRow:
    """A row in its present periods, with one value for all the variables under functions and 0 for the others."""

    row: Row
    variables: set[Atom]
    periods: np.ndarray
    alignment: Alignment
    known: Known

    def value(self, atom: Atom, common: Floats) -> Floats:
        if isinstance(atom, Total):
            dynamics, spans = self.alignment.dynamics, self.alignment.spans[self.row]
            is_sum = dynamics.program.aggregates[atom.label].kind == "sum"
            count = np.bincount(spans.of_period)[spans.of_period[self.periods]] if is_sum else 1.0
            summand = dynamics.summands[atom.label]
            is_even = atom in self.variables and not nonlinear_keys(split(summand))
            return common if is_even else count * evaluate(summand, lambda inner: self.value(inner, common))
        if isinstance(atom, VARIABLE):
            return common if atom in self.variables else np.zeros_like(common)
        value = self.known(atom)
        return value[self.periods] if isinstance(value, np.ndarray) else np.full_like(common, value)

    def solve(self, figures: Floats) -> Floats:
        def miss(common: Floats) -> Floats:
            return evaluate(self.row.expression, lambda atom: self.value(atom, common)) - figures

        with np.errstate(all="ignore"):
            signs = np.sign([miss(np.full(len(figures), value)) for value in _GRID])
            crossings = signs[:-1] * signs[1:] <= 0
            last = len(crossings) - 1 - crossings[::-1].argmax(axis=0)
            low, high, low_sign = _GRID[last], _GRID[last + 1], signs[last, np.arange(len(figures))]
            for _ in range(40):
                middle = (low + high) / 2
                is_low = np.sign(miss(middle)) == low_sign
                low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return np.where(crossings.any(axis=0), (low + high) / 2, np.nan)
