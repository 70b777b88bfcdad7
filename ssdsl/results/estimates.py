"""Estimates of a model's series, period by period."""

from __future__ import annotations

from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ssdsl.errors import UserError
from ssdsl.runtime.layout import Floats

if TYPE_CHECKING:
    import pandas as pd

    from ssdsl.problem.route import Found


class Interval(NamedTuple):
    lower: pd.DataFrame
    upper: pd.DataFrame


class Estimates:
    """Smoothed, filtered or forecast series. Every table has a row for each period and a column for each series."""

    def __init__(self, found: Found) -> None:
        self._calendar, self._names, self._band = (
            found.calendar.resized(-found.skipped, 0),
            list(found.names),
            found.band,
        )
        self._extrapolated, self._skipped = found.extrapolated, found.skipped

    @cached_property
    def value(self) -> pd.DataFrame:
        """In each series' own units; NaN where the data cannot determine it."""
        return self._frame(self._own_units(self._band.centre))

    @cached_property
    def se(self) -> pd.DataFrame:
        """Standard errors, by the delta method for a series that stands under a function."""
        errors = self._band.spread.copy()
        for place, slope in self._band.slopes.items():
            uncertain = errors[:, place] > 0  # a known value stays so, however steep the function
            errors[uncertain, place] *= np.abs(slope[uncertain])
        return self._frame(errors)

    @cached_property
    def extrapolated(self) -> pd.DataFrame:
        """True before the first and after the last period that a series' figures cover."""
        return self._frame(self._extrapolated())

    def interval(self, level: float = 0.95) -> Interval:
        """The tables `lower` and `upper`, between which each value lies with this probability."""
        if not 0 < level < 1:
            raise UserError(f"the level of an interval must lie between 0 and 1, not at {level}", remedy="try 0.95")
        reach = NormalDist().inv_cdf((1 + level) / 2) * self._band.spread
        below, above = self._own_units(self._band.centre - reach), self._own_units(self._band.centre + reach)
        for place, slope in self._band.slopes.items():
            falls = slope < 0
            below[falls, place], above[falls, place] = above[falls, place], below[falls, place]
        return Interval(self._frame(below), self._frame(above))

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """One long table, with a row for each series and period."""
        import pandas as pd

        lower, upper = self.interval(level)
        tables = {"value": self.value, "se": self.se, "lower": lower, "upper": upper, "extrapolated": self.extrapolated}
        length = self._calendar.length
        return pd.DataFrame(
            {
                "series": np.repeat(np.array(self._names, dtype=object), length),
                "date": self.value.index[np.tile(np.arange(length), len(self._names))],
                **{name: table.to_numpy().ravel(order="F") for name, table in tables.items()},
            }
        )

    def _labelled_frame(self) -> pd.DataFrame:
        """`to_frame` with the dates as text, which pandas has none for where periods are half-years."""
        labels = [self._calendar.label(position) for position in range(self._calendar.length)]
        return self.to_frame().assign(date=np.tile(np.array(labels, dtype=object), len(self._names)))

    def _own_units(self, values: Floats) -> Floats:
        values = values.copy()
        for place, function in self._band.outer.items():
            values[:, place] = function(values[:, place])
        return values

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(values[self._skipped :], self._calendar.index().rename("date"), self._names)

    def __repr__(self) -> str:
        return f"Estimates, with value, se and interval(); the values are\n{self.value!r}"
