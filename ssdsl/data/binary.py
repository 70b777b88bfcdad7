"""Workbooks and Parquet files. Their sizes are checked before a library unpacks them."""

from __future__ import annotations

import contextlib
import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ssdsl.data import limits
from ssdsl.data.cells import folded
from ssdsl.data.grid import Grid, require_size
from ssdsl.errors import DataError, listed

ZIP, OLD_EXCEL, PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_CELL_ADDRESS = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{0,7})(\d{1,10})["']""")


@contextlib.contextmanager
def _damage_reported(origin: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, KeyboardInterrupt, SystemExit, MemoryError, ImportError):
        raise
    except BaseException as error:  # a panic in a Rust library is no Exception
        reason = str(error).partition("\n")[0][:200]
        raise DataError(f"{origin} cannot be read as {kind}: {reason}", remedy="save it again, or as CSV") from None


def _require_unpacked(size: int, packed: int, origin: str) -> None:
    limit = min(limits.MAX_FILE_BYTES, max(limits.FREELY_UNPACKED, limits.MAX_PACKING * packed))
    if size > limit:
        raise DataError(f"{origin} unpacks to {size:,} bytes, past the limit of {limit:,} for a file of its size")


def _check_archive(content: bytes, origin: str) -> None:
    """A sheet is read as a full rectangle, so that one stray cell far away could exhaust the memory."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _require_unpacked(sum(entry.file_size for entry in archive.infolist()), len(content), origin)
        for entry in archive.infolist():
            with archive.open(entry) as stream:  # reading to the end also shows that the stated size is true
                rows, letters, tail = 0, {b"A"}, b""
                while chunk := stream.read(1 << 22):
                    if b"sheet" in entry.filename.lower().encode() and (found := _CELL_ADDRESS.findall(tail + chunk)):
                        letters.update(column.upper() for column, _ in found)
                        rows = max(rows, *map(int, {row for _, row in found}))
                    tail = chunk[-64:]
            last = max(letters, key=lambda column: (len(column), column))
            columns = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
            require_size(rows, columns, f"a sheet of {origin}")


def workbook_grids(content: bytes, origin: str, sheet: str | int | None) -> dict[str, Grid]:
    """The chosen sheet, or else all those that are visible, by name."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with _damage_reported(origin, "a workbook"):
        if content.startswith(ZIP):
            _check_archive(content, origin)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is None:
            names = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
        else:
            names = [_chosen(book.sheet_names, sheet, origin)]
        return {name: _grid(book.get_sheet_by_name(name), origin) for name in names}


def _chosen(names: list[str], sheet: str | int, origin: str) -> str:
    numbered = {str(number): name for number, name in enumerate(names, 1)}
    known = numbered if isinstance(sheet, int) else numbered | {folded(name): name for name in names}
    if folded(str(sheet)) not in known:
        raise DataError(f"{origin} has no sheet '{sheet}'", remedy=f"it has {listed(names, 20)}, numbered from 1")
    return known[folded(str(sheet))]


def _grid(sheet: Any, origin: str) -> Grid:
    require_size(sheet.height, sheet.width, origin)
    rows = sheet.to_python()
    cells = np.array(rows, dtype=object).reshape(len(rows), len(rows[0]) if rows else 0)
    return Grid(cells, np.arange(len(rows)) + 1 + (sheet.start[0] if sheet.start else 0))


def parquet_frame(content: bytes, origin: str) -> pd.DataFrame:
    import pyarrow
    from pyarrow import parquet

    with _damage_reported(origin, "Parquet"):
        about = parquet.read_metadata(pyarrow.BufferReader(content))
        require_size(about.num_rows, about.num_columns, origin)
        size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        _require_unpacked(size, len(content), origin)
        return pd.read_parquet(io.BytesIO(content), engine="pyarrow")
