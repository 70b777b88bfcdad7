"""The inputs' values beyond the sample, for forecasts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ssdsl.compiler.program import ColumnUse
from ssdsl.compiler.symbols import Label
from ssdsl.data.calendar import UNDATED, Calendar
from ssdsl.data.column import Column
from ssdsl.errors import DataError, listed
from ssdsl.problem.extract import columns_in, dataset_of
from ssdsl.problem.sample import check_length, placed, same_periods


def future_inputs(
    sources: Sequence[object],
    uses: Mapping[Label, ColumnUse],
    known: Mapping[Label, Column],
    sample: Calendar,
    steps: int,
    sole: bool,
) -> dict[Label, Column]:
    """Each input in `uses` that the sources continue. Values without dates follow on from the sample."""
    check_length(sample.resized(0, steps))
    dataset = dataset_of(sources)
    ahead = sample.resized(-sample.length, steps)
    found: dict[Label, Column] = {}
    for name in dict.fromkeys(label.name for label in uses):
        family = {label: use for label, use in uses.items() if label.name == name}
        has_own = all(not np.isnan(placed(known[label], ahead)).any() for label in family)
        if not has_own or dataset.has(name) or any(dataset.has(known[label].label) for label in family):
            found |= columns_in(dataset, family, sole)
    if not found:
        names = listed(dict.fromkeys(label.name for label in uses))
        raise DataError(f"the future data hold none of the inputs, {names}" if uses else "the model has no inputs")
    return {label: _continued(known[label], column, ahead) for label, column in found.items()}


def _continued(column: Column, future: Column, ahead: Calendar) -> Column:
    if future.calendar.frequency == UNDATED and (ahead.frequency != UNDATED or future.calendar.first == 1):
        if future.calendar.length != ahead.length:
            raise DataError(
                f"'{future.label}' has {future.calendar.length} undated future values, for {ahead.length} periods",
                remedy="give one for each period, or date them",
            )
        future = Column(future.label, future.origin, ahead, future.values)
    if not same_periods(future.calendar, ahead):
        raise DataError(f"the future '{future.label}' is {future.calendar.frequency}, and the model {ahead.frequency}")
    whole = ahead.resized(max(0, ahead.first - column.calendar.first), 0)
    values, later = placed(column, whole), placed(future, ahead)
    np.copyto(values[-ahead.length :], later, where=~np.isnan(later))
    return Column(column.label, column.origin, whole, values)
