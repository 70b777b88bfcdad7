"""A compiled model with its data: the likelihood to maximise, and the systems to smooth."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from ssdsl.compiler.compiled import Compiled, ordered_rows
from ssdsl.compiler.dynamics import Row
from ssdsl.compiler.forms import Form
from ssdsl.compiler.numeric import evaluate
from ssdsl.compiler.symbols import Atom, Label, Signal, Timed
from ssdsl.data.column import Column
from ssdsl.errors import listed
from ssdsl.estimate.guide import Guide
from ssdsl.estimate.objective import LinearObjective, NumericalObjective, Objective, Point
from ssdsl.estimate.search import Optimum, maximise
from ssdsl.estimate.starts import survey
from ssdsl.problem import holding, screening
from ssdsl.problem.alignment import Alignment, align
from ssdsl.problem.extract import Extract
from ssdsl.problem.machine import Machine
from ssdsl.problem.modes import Known, Mode, Points, curves_of, find_mode, first_points
from ssdsl.problem.sample import Sample, check_length, choose_calendar
from ssdsl.runtime.engine import Inadmissible
from ssdsl.runtime.layout import Floats

_ALTERNATIONS = 3
NO_MODE = "the iteration to the posterior mode did not settle, so nonlinear rows may not hold"


class Problem:
    """Every series of the model in one state vector."""

    def __init__(self, compiled: Compiled, extract: Extract, fix: Mapping[str, float], likelihood: str) -> None:
        self.extract, self.likelihood = extract, likelihood
        held = holding.held_values(compiled, fix)
        self.plan = plan = compiled.plan(frozenset(held), frozenset(label for label in held if held[label] == 0))
        plan.memo("transforms are known", lambda: holding.require_held(plan))
        self.dynamics = plan.dynamics
        self.space = holding.parameter_space(plan, held)
        observed = {row.column for row in plan.rows}
        inputs = [label for label in extract.columns if label not in observed]
        self.calendar = choose_calendar(compiled.document, extract.columns, inputs)
        self.alignment = self._align(extract.columns)
        self.rows = ordered_rows(self.dynamics, self.alignment.coarseness) if self.alignment.spans else plan.rows
        self.data = self.alignment.data(self.rows)  # NaN where a row is absent, or redundant once screened
        self.notes, self.warnings = [*extract.notes, *self.alignment.notes], list(self.alignment.warnings)
        if plan.idle:
            names = listed(sorted(map(str, plan.idle)))
            self.warnings.append(f"nothing observed depends on {names}; these, and series that use them, are NaN")
        self._points: Points = {}
        self._last_mode: tuple[bytes, Mode] | None = None

    def _align(self, columns: Mapping[Label, Column]) -> Alignment:
        compiled = self.plan.compiled
        sample = Sample(self.calendar, columns, compiled.program.events)
        known = lambda atom: self._param(atom, self.space.fixed)  # noqa: E731
        return align(sample, self.dynamics, known, compiled.document.sample is not None)

    @property
    def is_linear(self) -> bool:
        return not self.dynamics.points

    def known(self, theta: Floats) -> Known:
        """The value of any atom that is not random."""

        def value_of(atom: Atom) -> Floats | float:
            if isinstance(atom, Timed):
                return self.alignment.sample.values(atom)
            return self._param(atom, theta)

        return value_of

    def _param(self, atom: Atom, theta: Floats) -> float:
        unknowns = self.plan.unknowns
        positions = self.plan.memo("positions", lambda: {param: k for k, param in enumerate(unknowns.params)})
        return float(evaluate(unknowns.expression(atom), lambda param: theta[positions[param]]))

    def machine(
        self,
        outputs: Sequence[Form] = (),
        signals: Mapping[Signal, Floats] | None = None,
        data: Floats | None = None,
        more_rows: tuple[Row, ...] = (),
    ) -> Machine:
        """`signals` must hold the points of a nonlinear model; `data` must cover `more_rows` too."""
        system = self.plan.system(self.rows + more_rows, outputs)
        signals = self.alignment.signals | dict(signals or {})
        data = self.data if data is None else data
        return Machine(self.plan, system, self.alignment.sample, self.space, data, signals)

    def screen(self) -> None:
        """Drop the rows that others imply, and refuse what cannot be estimated. Call it once, before `maximise`."""
        if not self.is_linear:
            guess = np.where(np.isnan(self.space.fixed), np.nan_to_num(self.space.starts, nan=0.5), self.space.fixed)
            self._points = first_points(self.rows, self.data, self.alignment, self.known(guess))
        machine = self.machine(signals=self._points)
        guide = survey(machine.lowered.layout, machine.data, machine.registers, self.space)
        found = machine.engine.screen(machine.at(guide.rough))
        screening.require_admissible(found, bool(self.plan.free))
        if found.redundant:
            self._drop(screening.gaps_of(found, machine), guide.rough)
        screening.require_identified(found, machine, self.dynamics.program, bool(self.plan.free))
        self.observations, self.unknowns = found.observations, found.unknowns
        self._linear = self.machine(signals=self._points) if found.redundant else machine
        self._guide = guide

    def _drop(self, gaps: screening.Gaps, theta: Floats) -> None:
        whole, self.data = self.data, self.data.copy()
        self.data[tuple(zip(*gaps, strict=True))] = np.nan
        points = self.mode(theta).points

        def gaps_with(data: Floats) -> screening.Gaps:
            machine = self.machine(signals=points, data=data)
            return screening.gaps_of(machine.engine.screen(machine.at(theta)), machine)

        gaps = gaps if self.is_linear else gaps | gaps_with(whole)
        screening.require_agreement(gaps, self.rows, whole, self.alignment, gaps_with)
        for place, row in enumerate(self.rows):
            if row.column and (dates := [self.alignment.date(row, t) for t, at in gaps if at == place]):
                shown = listed(dates, 4).replace("'", "")
                self.notes.append(f"'{row.name}' is left out for {shown}, where other data already imply it")

    def mode(self, theta: Floats) -> Mode:
        """Where to linearise at these parameters."""
        if self.is_linear:
            return Mode({}, True)
        if self._last_mode is None or self._last_mode[0] != theta.tobytes():
            mode = self.mode_given(theta, self.data, self._points)
            self._points = mode.points if mode.found else self._points
            self._last_mode = (theta.tobytes(), mode)
        return self._last_mode[1]

    def mode_given(self, theta: Floats, data: Floats, start: Points) -> Mode:
        points = self.dynamics.points
        forms = self.plan.memo("point forms", lambda: [self.dynamics.form(atom) for atom in points.values()])

        def smooth(at: Points) -> Points:
            return dict(zip(points, self.machine(forms, at, data).smooth(theta, False)[0].T, strict=True))

        curves = curves_of(zip(self.rows, ~np.isnan(data.T), strict=True), self.alignment)
        return find_mode(curves, start, smooth, self.known(theta))

    def linearised(self, theta: Floats) -> Machine:
        """The smallest system with all the rows: the one whose likelihood is reported."""
        return self._linear if self.is_linear else self.machine(signals=self.mode(theta).points)

    def _linear_objective(self, machine: Machine, guide: Guide | None) -> Objective:
        layout = machine.lowered.layout
        objective = LinearObjective(
            machine.engine, layout, machine.data, machine.registers, self.space, self.likelihood, guide
        )
        return self._guarded(objective)

    def _guarded(self, objective: Objective) -> Objective:
        return holding.Guarded(objective, self.plan) if self.plan.unknowns.guarded else objective

    @cached_property
    def objective(self) -> Objective:
        if self.is_linear:
            return self._linear_objective(self._linear, self._guide)
        return self._guarded(NumericalObjective(self._loglik_at_mode, self.space, self._guide, self.observations))

    def _loglik_at_mode(self, theta: Floats, concentrate: bool) -> Point:
        try:
            if not self.mode(theta).found:
                return Point(-math.inf)
        except Inadmissible:
            return Point(-math.inf)
        machine = self.linearised(theta)
        found = machine.engine.evaluate(machine.at(theta), self.likelihood, False, concentrate)
        return Point(found.loglik, None, found.scale if concentrate else 1.0)

    def maximise(self, start: Floats | None = None) -> Optimum:
        if self.is_linear:
            return maximise(self.objective, self.space, start)
        # The likelihood at a fixed linearisation has an exact score and a maximum close by, so it leads the way.
        near = None
        for _ in range(_ALTERNATIONS if start is None else 1):
            theta = near.theta if near else self._guide.rough if start is None else start
            objective = self._linear_objective(self.linearised(theta), None)
            near = maximise(objective, self.space, near.theta if near else start)
            if not math.isfinite(near.loglik):
                return near
            self._guide = objective.guide
        assert near is not None
        if not self.mode(near.theta).found:
            return replace(near, converged=False, message=NO_MODE)
        return maximise(self.objective, self.space, near.theta)

    def coefs(self, theta: Floats) -> tuple[dict[Atom, int], Floats, Floats]:
        """The estimated coefs' positions, their GLS values and their covariance."""
        machine = self.linearised(theta)
        positions: dict[Atom, int] = {coef: place for place, coef in enumerate(machine.system.coefs)}
        if not positions:
            return positions, np.empty(0), np.empty((0, 0))
        return (positions, *machine.engine.unknowns(machine.at(theta)))

    def extended(self, steps: int, inputs: Mapping[Label, Column]) -> Self:
        """For smoothing only: with periods added in which nothing is observed, but identities still hold."""
        longer, length = copy.copy(self), self.calendar.length
        longer.calendar = self.calendar.resized(0, steps)
        check_length(longer.calendar)
        longer.alignment = longer._align({**self.extract.columns, **inputs})
        ahead = [longer.alignment.figures[row][length:] * (1.0 if row.column is None else np.nan) for row in self.rows]
        longer.data = np.vstack([self.data, np.column_stack(ahead)])
        longer._points = {point: np.pad(values, (0, steps), "edge") for point, values in self._points.items()}
        longer._last_mode = None
        return longer
