"""pandas objects as tables. Nothing here writes to them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssdsl.data.cells import Cells, text_of
from ssdsl.data.options import Options
from ssdsl.data.table import Table


class _FrameColumns(Sequence):
    """A frame's index levels and then its columns, each fetched on first use."""

    def __init__(self, levels: list[Cells], frame: pd.DataFrame) -> None:
        self.frame, self.levels = frame, len(levels)
        self.fetched: list[Cells] = levels + [None] * frame.shape[1]

    def __len__(self) -> int:
        return len(self.fetched)

    def __getitem__(self, position: Any) -> Cells:
        if self.fetched[position] is None:
            self.fetched[position] = _cells(self.frame.iloc[:, position - self.levels])
        return self.fetched[position]


def frame_table(data: pd.DataFrame | pd.Series, origin: str, options: Options, name: str = "") -> Table:
    index = data.index
    if isinstance(index, pd.RangeIndex) and index.name is None and index.start in (0, 1):
        levels = []
    else:
        levels = [index.get_level_values(level) for level in range(index.nlevels)] if index.nlevels > 1 else [index]
    names, cells = [text_of(level.name) for level in levels], list(map(_cells, levels))
    if isinstance(data, pd.Series):
        return Table(origin, [*names, name or _name(data.name)], [*cells, _cells(data)], options, [], len(levels))
    names += map(_name, data.columns.tolist())
    return Table(origin, names, _FrameColumns(cells, data), options, [], len(levels))


def _name(label: object) -> str:
    """A label of several levels, such as ("price", "labor"), is price_labor."""
    return "_".join(filter(None, map(text_of, label))) if isinstance(label, tuple) else text_of(label)


def _cells(column: pd.Series | pd.Index) -> Cells:
    dtype = column.dtype
    if isinstance(dtype, pd.PeriodDtype):
        return column if isinstance(column, pd.PeriodIndex) else pd.PeriodIndex(column)
    if dtype.kind == "M":
        return column if isinstance(column, pd.DatetimeIndex) else pd.DatetimeIndex(column)
    if isinstance(dtype, np.dtype):
        return column.to_numpy()
    if dtype.kind in "iu" and not column.hasnans:
        return column.to_numpy(np.int64)
    if dtype.kind in "fiub":
        return column.to_numpy(np.float64, na_value=np.nan)
    return column.to_numpy(object)
