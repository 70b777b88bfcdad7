"""The mean of the rows over the sample, as a linear function of the coefs and the starts."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np
from sympy import Expr

from ssdsl.compiler.symbols import Label, Param, atoms_of
from ssdsl.problem.machine import Machine
from ssdsl.runtime.layout import Entries, Floats, Values


def mean_paths(machine: Machine, theta: Floats, with_starts: bool) -> Floats | None:
    """(periods, rows, 1 + unknowns), the known part first; None outside the parameter space."""
    layout, values, periods = machine.lowered.layout, machine.at(theta), len(machine.data)
    start = machine.engine.start(values)
    if start is None:
        return None
    state = np.hstack([start[1], start[0]]) if with_starts else start[1]
    paths = _over_time(layout.regression, values, (periods, layout.rows, state.shape[1]))
    if state.any() or len(layout.forcing.rows):
        transition = _over_time(layout.transition, values, (1, layout.states, layout.states))[0]
        states = _over_time(layout.forcing, values, (periods, *state.shape))
        for forced in states:
            forced += transition @ state
            state = forced
        paths += _over_time(layout.design, values, (1, layout.rows, layout.states)) @ states
    return paths[machine.lead :]


def _over_time(entries: Entries, values: Values, shape: tuple[int, ...]) -> Floats:
    matrices = np.zeros(shape)
    for row, column, register in zip(*entries, strict=True):
        matrices[:, row, column] = values.constant[register] if register >= 0 else values.varying[~register]
    return matrices


def mean_moves(machine: Machine, free: Collection[Label], with_starts: bool) -> bool:
    """Whether a free parameter can reach `mean_paths`."""
    system = machine.system
    transition, measurement = system.present.transition, system.measurement
    reached = {state for state, _ in system.present.forcing} | set(machine.pivots if with_starts else ())
    while more := {row for row, column in transition if column in reached} - reached:
        reached |= more
    entries: Iterable[Expr] = (
        *system.present.forcing.values(),
        *measurement.regression.values(),
        *(entry for matrix in (transition, measurement.design) for (_, k), entry in matrix.items() if k in reached),
    )
    return any(param.label in free for entry in entries for param in atoms_of(entry, Param))
