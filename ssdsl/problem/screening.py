"""What must be settled before a search: rows that repeat each other, and unknowns that the data cannot tell apart."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ssdsl.compiler.dynamics import Row
from ssdsl.compiler.program import Program
from ssdsl.data.numbers import rounding
from ssdsl.errors import DataError, ModelError, listed
from ssdsl.problem.alignment import Alignment
from ssdsl.problem.machine import Machine
from ssdsl.runtime.engine import Screening
from ssdsl.runtime.layout import Floats

_RELATIVE_AGREEMENT = 1e-9

Gaps = dict[tuple[int, int], float]  # by period and row


def gaps_of(screening: Screening, machine: Machine) -> Gaps:
    return {(period - machine.lead, row): gap for period, row, gap in screening.redundant}


def require_admissible(screening: Screening, has_free: bool) -> None:
    if not screening.admissible:
        where = "at any values that were tried" if has_free else "at the given values"
        raise ModelError(
            f"the model is not defined {where}: a variance is negative, a multiplier is not a finite number, "
            "or the dynamics are explosive",
            remedy="check the held values, and give the params bounds or a 'start' that keep the model valid",
        )


def require_identified(screening: Screening, machine: Machine, program: Program, has_free: bool) -> None:
    count, unknowns = screening.observations, screening.unknowns
    if count < unknowns + has_free or (count == 0 and not screening.unidentified):
        needed = f"{unknowns} for its unknown starts and coefs" + ", and more for its parameters" * has_free
        raise DataError(
            f"there are {count} observations, but the model needs {needed if unknowns else 'some'}",
            remedy="give a longer series, or a simpler model",
        )
    mistakes = [_unidentified(direction, machine, program).mistakes[0] for direction in screening.unidentified]
    if mistakes:
        raise DataError.of(list(dict.fromkeys(mistakes))[:5])


def _unidentified(direction: Floats, machine: Machine, program: Program) -> DataError:
    system = machine.system
    starts = [system.owners[state] for state in machine.pivots]
    involved = np.flatnonzero(direction)
    series = [starts[k] for k in involved if k < len(starts)]
    coefs = [system.coefs[k - len(starts)].label for k in involved if k >= len(starts)]
    # A hidden part is known to the user by the name of its component.
    start_names = list(dict.fromkeys(label.name.partition("._")[0] if label.hidden else str(label) for label in series))
    parts = [f"'{label}'" for label in coefs] + [f"the start of '{name}'" for name in start_names]
    span = program.declarations.get(coefs[0].name) if coefs else program.series.get(series[0])
    if len(parts) == 1:
        remedy = (
            "what it multiplies is zero wherever there are data; remove it, or hold it with fix"
            if coefs
            else "no observation depends on it; say where it starts, with 'initial' or 'constrain ... at'"
        )
        return DataError(f"the data cannot determine {parts[0]}", span, remedy)
    joined = listed(parts, 8).replace("''", "'").replace("'the start", "the start")
    remedy = "remove one of them, or tie them with 'constrain'" + ", or give a start with 'initial'" * bool(series)
    return DataError(f"the data cannot tell apart {joined}", span, remedy)


def require_agreement(
    gaps: Gaps, rows: Sequence[Row], data: Floats, alignment: Alignment, gaps_with: Callable[[Floats], Gaps]
) -> None:
    """A redundant row may be off by as much as rounding each column's figures can move it."""
    sizes = np.nan_to_num(np.abs(data))
    allowed = {(period, row): _RELATIVE_AGREEMENT * _size(sizes, period, row, rows) for period, row in gaps}
    for place, row in enumerate(rows):
        if all(abs(gap) <= allowed[key] for key, gap in gaps.items()):
            return
        if row.column is not None:
            moved = data.copy()
            half_unit = rounding(alignment.sample.columns[row.column].values) / 2
            moved[:, place] = _nudged(row, alignment, half_unit, data[:, place])
            for key, gap in gaps_with(moved).items():
                if key in gaps:
                    allowed[key] += abs(gap - gaps[key])
    for (period, place), gap in gaps.items():
        if not abs(gap) <= allowed[period, place]:
            raise _contradiction(rows[place], alignment.date(rows[place], period), data[period, place], gap)


def _size(sizes: Floats, period: int, place: int, rows: Sequence[Row]) -> float:
    """An identity's datum is 0, so its size has to come from what stands around it."""
    if rows[place].column is not None and sizes[period, place]:
        return float(sizes[period, place])
    constant = rows[place].expression.as_coeff_Add()[0]
    return abs(float(constant)) or float(sizes.max()) or 1.0


def _nudged(row: Row, alignment: Alignment, step: float, data: Floats) -> Floats:
    for direction in (step, -step):
        try:
            return np.where(np.isnan(data), np.nan, alignment.transformed(row, alignment.figures[row] + direction))
        except DataError:
            continue  # out of the function's domain
    return data


def _contradiction(row: Row, date: str, datum: float, gap: float) -> DataError:
    if row.column is None:
        message = f"{row.name} cannot hold in {date}: the other identities and data leave a gap of {abs(gap):.6g}"
        return DataError(message, row.span, "correct or remove one of them")
    return DataError(
        f"'{row.name}' is {datum:.10g} for {date}, but the model and the other data imply {datum - gap:.10g}: "
        f"a gap of {gap:.6g}, more than rounding explains",
        row.span,
        "correct the figure, leave it out with a window, or allow for an error with + noise()",
    )
