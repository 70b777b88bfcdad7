"""One symbolic system with its registers filled and an engine on its data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from sympy import Expr

from ssdsl.compiler.compiled import Plan
from ssdsl.compiler.lowering import SAMPLED
from ssdsl.compiler.numeric import evaluate
from ssdsl.compiler.printing import text
from ssdsl.compiler.states import System
from ssdsl.compiler.symbols import Atom, Input, Label, Param, Signal, Time, Timed, atoms_of, mentions
from ssdsl.errors import DataError
from ssdsl.estimate.space import Space
from ssdsl.problem.sample import Sample
from ssdsl.runtime.engine import Engine
from ssdsl.runtime.layout import Floats, Values
from ssdsl.runtime.tape import Registers


class Machine:
    """If stationary states read inputs that go back before the sample, the engine starts `lead` periods early."""

    def __init__(
        self, plan: Plan, system: System, sample: Sample, space: Space, data: Floats, signals: Mapping[Signal, Floats]
    ) -> None:
        self.system, self._sample, self._signals = system, sample, signals
        self.lead = 0
        fixed = dict(zip(plan.unknowns.params, space.fixed.tolist(), strict=True)) if plan.root_atoms(system) else {}
        known = tuple(fixed[atom] if atom in fixed else self._frozen(atom) for atom in plan.root_atoms(system))
        self.pivots = plan.pivots(system, known)
        remembered = plan.memo(("remembered", system, self.pivots), lambda: remembered_inputs(system, self.pivots))
        self.lead = max(map(sample.history, remembered), default=0)
        for expression in plan.memo(("functions of time", system), lambda: functions_of_time(system)):
            self._check_defined(expression)
        self.lowered = lowered = plan.lowered(system, self.pivots, self.lead > 0)
        self.data = np.vstack([np.full((self.lead, data.shape[1]), np.nan), data]) if self.lead else data
        self._fill()
        self.engine = Engine(lowered.layout, self.data, lowered.tape.live)

    def _fill(self) -> None:
        self._constants = {register: self._frozen(atom) for atom, register in self.lowered.frozen.items()}
        series = {register: self._series(atom) for atom, register in self.lowered.series.items()}
        self.registers = Registers(self.lowered.tape, len(self.data), self._constants, series)

    def move_to(self, signals: Mapping[Signal, Floats]) -> None:
        """Linearise elsewhere, for smoothing and filtering only: an engine keeps parts of a likelihood."""
        self._signals, before = {**self._signals, **signals}, self._constants
        self._fill()
        if self._constants != before:
            self.engine = Engine(self.lowered.layout, self.data, self.lowered.tape.live)

    def at(self, theta: Floats) -> Values:
        return self.registers.at(theta)

    def smooth(self, theta: Floats, variances: bool = True) -> tuple[Floats, Floats]:
        mean, variance = self.engine.smooth(self.at(theta), self.lowered.readout, variances)
        return mean[self.lead :], variance[self.lead :]

    def filter(self, theta: Floats) -> tuple[Floats, Floats]:
        mean, variance = self.engine.filter(self.at(theta), self.lowered.readout)
        return mean[self.lead :], variance[self.lead :]

    def _series(self, atom: Timed) -> Floats:
        if atom == SAMPLED:
            return (np.arange(-self.lead, self._sample.calendar.length) >= 0).astype(float)
        if isinstance(atom, Signal):
            return np.pad(self._signals[atom], (self.lead, 0), "edge") if self.lead else self._signals[atom]
        return self._sample.values(atom, self.lead)

    def _frozen(self, atom: Atom) -> float:
        """The value in the period before the engine's first. Only t still differs from that in the first."""
        assert isinstance(atom, Timed)
        return float(self._series(atom)[0]) - (isinstance(atom, Time) and not atom.held)

    def _check_defined(self, expression: Expr) -> None:
        undefined = ~np.isfinite(evaluate(expression, self._series))
        if undefined.any():
            position = int(undefined.argmax())
            causes = [f"{text(atom)} is {self._series(atom)[position]:g}" for atom in atoms_of(expression, Timed)]
            date = self._sample.calendar.label(position - self.lead)
            remedy = "correct the figure, choose a 'sample' without it, or use another function"
            raise DataError(f"{text(expression)} is not defined for {date}, where {' and '.join(causes)}", None, remedy)


def remembered_inputs(system: System, pivots: tuple[int, ...]) -> set[Label]:
    """The inputs that reach a state whose start is not diffuse."""
    remembering = set(range(len(system.states))) - set(pivots)
    while feeding := {source for state, source in system.past.transition if state in remembering} - remembering:
        remembering |= feeding
    entries = [entry for (state, _), entry in system.past.forcing.items() if state in remembering]
    return {atom.label for entry in entries for atom in atoms_of(entry, Input) if not atom.held}


def functions_of_time(system: System) -> list[Expr]:
    """The parts of entries that the data alone decide, and that can be undefined."""

    def parts(node: Expr) -> Iterator[Expr]:
        if not mentions(node, Timed) or isinstance(node, Atom):
            return
        if node.is_Add or node.is_Mul or mentions(node, (Param, Signal)):
            for argument in node.args:
                yield from parts(argument)
        else:
            yield node

    entries = dict.fromkeys(entry for matrix in system.matrices() for entry in matrix.values())
    return list(dict.fromkeys(part for entry in entries for part in parts(entry)))
