"""What the rest of the package sees of the data."""

from __future__ import annotations

from dataclasses import dataclass

from ssdsl.data.calendar import Calendar
from ssdsl.runtime.layout import Floats


@dataclass(frozen=True, eq=False)
class Column:
    label: str  # as the source spells it: "gdp", "price_labor", "invest[IBM]"
    origin: str  # the file's name, or "DataFrame 1"
    calendar: Calendar  # from the table's first date to its last; dates with empty cells count
    values: Floats  # one a period, NaN for gaps; read-only, and never the caller's own array
