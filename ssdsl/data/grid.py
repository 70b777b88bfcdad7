"""A sheet of raw cells to a table: the header, and the titles and footnotes around it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssdsl.data import limits
from ssdsl.data.cells import shown, spread, text_of
from ssdsl.data.date_forms import is_date, is_year
from ssdsl.data.dating import names_dates
from ssdsl.data.numbers import is_gap, is_number
from ssdsl.data.options import Options, option
from ssdsl.data.reshape import period_names
from ssdsl.data.table import Table
from ssdsl.errors import DataError
from ssdsl.runtime.layout import Integers

_COLUMNS_SEEN = 40
_EMPTY, _GAP, _TEXT, _NUMBER, _DATE = range(5)
_REMARK = re.compile(r"[#*©] ?[^\W\d]|(sources?|notes?|quelle|fonte|fuente|(last )?updated?) ?:", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totale?|sum(me)?|mean|average|insgesamt|gesamt):?", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]{3}")


@dataclass(frozen=True)
class Grid:
    cells: Any  # rows by columns, of objects; '' where empty
    lines: Integers
    widths: Integers | None = None  # the cells that each line of a text file has
    delimiter: str | None = None
    notes: tuple[str, ...] = ()


def require_size(rows: int, columns: int, origin: str) -> None:
    if rows * columns > limits.MAX_CELLS:
        raise DataError(
            f"{origin} has {rows:,} rows and {columns:,} columns, past the limit of {limits.MAX_CELLS:,} cells",
            remedy="keep only the table that the model needs",
        )


def tabulate(grid: Grid, origin: str, options: Options) -> Table:
    filled = grid.cells != ""
    rows = np.flatnonzero(filled.any(axis=1))
    if len(rows) < 2:
        raise DataError(f"{origin} has no rows of data", remedy="a table needs a header, and rows below it")
    layout = _Layout(grid.cells, rows, np.flatnonzero(filled.any(axis=0))[:_COLUMNS_SEEN], origin)
    header, body = rows[layout.header], rows[layout.first : layout.last + 1]
    names = [text_of(cell) for cell in grid.cells[header]]
    notes = list(grid.notes)
    for what, left in [
        ("above the header", rows[: layout.header]),
        ("below the header", rows[layout.header + 1 : layout.first]),
        ("below the data", rows[layout.last + 1 :]),
    ]:
        if len(left):
            text = shown(" ".join(filter(None, map(text_of, grid.cells[left[0], :_COLUMNS_SEEN]))))
            notes.append(f"left out {len(left)} row{'s' * (len(left) > 1)} {what}, from {text}")
    if grid.widths is not None:
        names = _check_widths(grid, names, header, body, origin, notes)
    occupied = filled[body].any(axis=0)
    used = [position for position, name in enumerate(names) if name or occupied[position]]
    contiguous = body[-1] - body[0] + 1 == len(body)
    block = grid.cells[body[0] : body[-1] + 1] if contiguous else grid.cells[body]
    return Table(
        origin,
        [names[position] for position in used],
        [block[:, position] for position in used],
        options,
        notes,
        lines=grid.lines[body],
        ranks=None if contiguous else _ranks(grid, body, len(used)),
        delimiter=grid.delimiter,
    )


def _ranks(grid: Grid, body: Integers, columns: int) -> Integers | None:
    """Each row's number if rows of empty cells count as gaps. Blank lines count only in a single column."""
    counts = np.ones(len(grid.cells), bool)
    if grid.widths is not None and (columns > 1 or (np.diff(body) > 1).all()):
        counts = grid.widths > 0
    ranks = np.cumsum(counts)[body]
    return ranks - ranks[0] if ranks[-1] - ranks[0] >= len(body) else None


def _check_widths(
    grid: Grid, names: list[str], header: int, body: Integers, origin: str, notes: list[str]
) -> list[str]:
    assert grid.widths is not None
    widths, width = grid.widths[body], int(grid.widths[header])
    if (widths == width + 1).all() and grid.cells[body, 0].tolist() == [str(n + 1) for n in range(len(body))]:
        if not names_dates(names[0]) and (grid.cells[body, width] != "").any():
            return ["", *names[:-1]]  # R leaves its row names without a header
    beyond = (grid.cells[body, width:] != "").any(axis=1)
    if beyond.any():
        row = body[beyond.argmax()]
        raise DataError(
            f"{origin}, line {grid.lines[row]}: {grid.widths[row]} cells, but the header on line "
            f"{grid.lines[header]} has {width}",
            remedy=f"put quotes round any cell that holds {grid.delimiter!r}; if that is not the delimiter, "
            f"name it, as in {option('delimiter', ';' if grid.delimiter != ';' else ',')}",
        )
    named = max((position + 1 for position, name in enumerate(names) if name), default=0)
    if (short := widths < named).any():
        line = grid.lines[body[short.argmax()]]
        notes.append(f"{short.sum()} of the rows, from line {line}, end early; their last cells were read as gaps")
    return names


def _kind(cell: object) -> int:
    text = text_of(cell)
    if not text or is_gap(text):
        return _GAP if text else _EMPTY
    return _DATE if is_date(text) or is_year(text) else _NUMBER if is_number(cell) else _TEXT


class _Layout:
    """Finds `header`, and the `first` and `last` row of data, as positions among the rows that are not empty."""

    def __init__(self, cells: Any, rows: Integers, columns: Integers, origin: str) -> None:
        self.cells, self.rows, self.columns, self.origin = cells, rows, columns, origin
        self.known: dict[int, Integers] = {}
        counts = np.sum([self.kinds(row) >= _NUMBER for row in spread(np.arange(len(rows)), 30)], axis=0)
        self.valued = (counts > 0) & (3 * counts >= counts.max())
        self.key = int(np.argmax(2 * counts >= counts.max()))  # the first column that is mostly dates or figures
        self.across = False
        self.header, self.first = self._top()
        self.last = len(rows) - 1
        while self.last > max(self.first, len(rows) - 1 - limits.MAX_MARGIN_ROWS) and self._is_footnote(self.last):
            self.last -= 1

    def texts(self, row: int) -> list[str]:
        return [text_of(cell) for cell in self.cells[self.rows[row], self.columns]]

    def kinds(self, row: int) -> Integers:
        if row not in self.known:
            self.known[row] = np.array([_kind(cell) for cell in self.cells[self.rows[row], self.columns]])
        return self.known[row]

    def _top(self) -> tuple[int, int]:
        count = len(self.rows)
        for row in range(min(count, limits.MAX_MARGIN_ROWS + 2)):
            if row + 1 < count and self._holds_periods(row):
                self.across = True
                below = range(row + 1, min(count, row + limits.MAX_MARGIN_ROWS))
                return row, next(filter(self._has_figures, below), row + 1)
            steady = row + 1 == count or self.kinds(row + 1)[self.key] != _TEXT
            if self.kinds(row)[self.key] >= _NUMBER and steady and (header := self._header_above(row)) is not None:
                return header, next(at for at in range(header + 1, row + 1) if self._has_figures(at))
        if self.valued.any() and not (self.kinds(0) == _TEXT).any():
            raise DataError(f"{self.origin} has no header", remedy="add a first row that names the columns")
        return 0, 1  # any fault is then reported at the cell that has it

    def _has_figures(self, row: int) -> bool:
        kinds = self.kinds(row)[self.valued]
        return bool((kinds >= _NUMBER).any() or ((kinds == _GAP).any() and not (kinds == _TEXT).any()))

    def _holds_periods(self, row: int) -> bool:
        kinds, texts = self.kinds(row), self.texts(row)
        periods = period_names(texts) if np.count_nonzero(kinds >= _NUMBER) > 1 else []
        if not periods or len(periods) < np.count_nonzero(kinds >= _NUMBER):
            return False
        if periods[0] == 0 and (row + 2 < len(self.rows) or self.kinds(row + 1)[0] == _DATE):
            return False
        return not any((self.kinds(above)[periods] == _TEXT).all() for above in range(row))

    def _header_above(self, first: int) -> int | None:
        """The row that names the dates' column, else the nearest that is all text, else the first full one."""
        below = range(first, min(first + 10, len(self.rows)))
        width = max(np.count_nonzero(self.kinds(row)) for row in below)
        full = []
        for row in range(first):
            kinds = self.kinds(row)
            filled = np.count_nonzero(kinds)
            is_full = 2 * filled > width or (2 * filled == width and not kinds[0])
            if (is_full or names_dates(self.texts(row)[self.key])) and kinds[self.key] not in (_DATE, _GAP):
                if (kinds == _TEXT).any() or not kinds[0]:
                    full.append(row)
        named = [row for row in full if names_dates(self.texts(row)[self.key]) and self.kinds(row)[1:].any()]
        wordy = [row for row in full if not (self.kinds(row) >= _NUMBER).any()]
        return next(iter(named[-1:] or wordy[-1:] or full[:1]), None)

    def _is_footnote(self, row: int) -> bool:
        kinds, texts = self.kinds(row), self.texts(row)
        opening, key = next(filter(None, texts), ""), texts[self.key]
        others = kinds[self.valued & (np.arange(len(kinds)) != self.key)]
        if kinds[0] == _TEXT and _REMARK.match(opening):
            return True
        if _TOTAL.fullmatch(opening) and not self.across:
            return kinds[self.key] != _DATE and self.texts(row - 1)[0] != opening
        if (others >= _NUMBER).any():
            return kinds[self.key] == _TEXT and not re.search(r"\d", key) and bool(re.search("[ :]", key))
        if kinds[self.key] == _NUMBER:  # the mark of a footnote, among dates
            return len(key) < 4 and self.kinds(self.first)[self.key] == _DATE and bool((others == _TEXT).any())
        if kinds[self.key] == _DATE or self._has_figures(row):
            return False
        return any(map(_WORD.search, texts)) or not any(character.isdigit() for character in "".join(texts))
