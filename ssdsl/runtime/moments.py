"""Steps on rows [P | A] that the filter shares with the backward passes, whose rows [N | r] move alike."""

from __future__ import annotations

from ssdsl.runtime.compiling import inlined, step
from ssdsl.runtime.system import COLUMN, System, row_of
from ssdsl.runtime.tolerances import TINY_MEAN, TINY_VARIANCE
from ssdsl.runtime.vectors import Pointer, add, address, ahead, assign, clear, flush, line, mix, transpose

TIDY_EVERY = 32  # periods


@inlined
def combine(system: System, matrix: int, row: int, target: Pointer, source: Pointer, length: int) -> None:
    """target = a row of the matrix times the first `length` columns of source."""
    entries = row_of(system, matrix, row)
    e, count = entries.start, entries.stop - entries.start
    if count == 0:
        clear(target, length)
        return
    value, column = address(system.value), line(system.table, COLUMN)
    first = ahead(source, column[e] * system.width)
    if count == 1:
        assign(target, value[e], first, length)
        return
    mix(target, value[e], first, value[e + 1], ahead(source, column[e + 1] * system.width), length)
    for k in range(e + 2, e + count):
        add(target, value[k], ahead(source, column[k] * system.width), length)


@inlined
def propagate(system: System, matrix: int, new: Pointer, old: Pointer, length: int) -> None:
    """With M the matrix, new = [M P M' | M A] from old = [P | A], which is left holding [P M' | A]."""
    for s in range(system.states):
        combine(system, matrix, s, ahead(new, s * system.width), old, length)
    if system.split:
        transpose(old, new, system.width, system.split)
        for s in range(system.states):
            combine(system, matrix, s, ahead(new, s * system.width), old, system.split)


@step
def tidy(rows: Pointer, spare: Pointer, states: int, split: int, width: int) -> None:
    """Restore the symmetry that rounding wears away, and end what has all but died out."""
    transpose(spare, rows, width, split)
    for s in range(states):
        row = ahead(rows, s * width)
        add(row, 1.0, ahead(spare, s * width), split)
        assign(row, 0.5, row, split)
        flush(row, TINY_VARIANCE, split)
        flush(ahead(row, split), TINY_MEAN, width - split)
