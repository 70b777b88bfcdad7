"""Where a table keeps the members of an index: in a column of the index's name, or in its columns' names."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from ssdsl.data.cells import folded
from ssdsl.data.table import Table


def index_columns(table: Table, indexes: Sequence[Sequence[str]]) -> dict[int, int]:
    """For each index, by its place, the table's column of its name or of an alias. No column serves twice."""
    found: dict[int, int] = {}
    for exact in (True, False):
        for rank in range(max(map(len, indexes), default=0)):
            for place, names in enumerate(indexes):
                if place not in found and rank < len(names):
                    position = table.position(names[rank], exact)
                    if position is not None and position not in found.values():
                        found[place] = position
    return dict(sorted(found.items()))


def wide_names(name: str, members: Sequence[str], plain: bool) -> list[str]:
    """The names that the column of these members may have, with the series' name or without."""
    if plain:
        return ["_".join(members)] if members else []
    if not members:
        return [name]
    spellings = [f"{name}_{'_'.join(members)}", f"{name}[{','.join(members)}]", f"{name}[{', '.join(members)}]"]
    return list(dict.fromkeys(spellings))


def wide_members(
    headers: Sequence[str], name: str | None, indexes: Sequence[str], place: int, known: Mapping[str, Sequence[str]]
) -> list[str]:
    """The members at one place in column names such as price_labor or y[IBM,invest]; with no `name`, IBM_invest."""
    slots = [
        "(.+)" if at == place else f"(?:{'|'.join(map(re.escape, known[index]))})" if index in known else "[^_,]+"
        for at, index in enumerate(indexes)
    ]
    forms = ["_".join(slots)]
    if name is not None:
        forms = [f"{re.escape(name)}_{forms[0]}", rf"{re.escape(name)}\[{', ?'.join(slots)}\]"]
    for flags in (0, re.IGNORECASE):
        pattern = re.compile("|".join(forms), flags)
        if found := [match[match.lastindex or 0].strip() for match in map(pattern.fullmatch, headers) if match]:
            return list(dict.fromkeys(found))
    return []


def series_names(table: Table, others: Sequence[str]) -> list[str]:
    """The names of a table's series, but for its dates and the model's `others`."""
    taken = set(map(folded, others))
    if table.value_column is not None:
        varied = (
            texts
            for at in range(len(table.names))
            if at != table.value_column and at not in table.date_columns.values()
            if len(texts := table.labels(at)[1]) > 1
        )
        names = next(varied, [])
    else:
        dates = set(table.date_columns.values())
        names = [name for at, name in enumerate(table.names) if at not in dates and table.holds_numbers(at)]
    return [name for name in names if name and folded(name) not in taken]
