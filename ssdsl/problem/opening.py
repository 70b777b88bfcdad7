"""Read a model's data, and choose how to compute with them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from ssdsl.compiler.compiled import Compiled
from ssdsl.compiler.covariance import Members
from ssdsl.compiler.document import Document
from ssdsl.data.dataset import read_sources
from ssdsl.problem.extract import Extract, columns_in, members_in
from ssdsl.problem.general import General
from ssdsl.problem.route import Route

Compile = Callable[[Mapping[str, Members], Mapping[str, float]], Compiled]


def open_problem(
    document: Document, compile: Compile, data: Sequence[object] | Extract, fix: Mapping[str, float], likelihood: str
) -> Route:
    if isinstance(data, Extract):
        return General(compile(data.members, fix), data, fix, likelihood)
    dataset = read_sources(data)
    members = members_in(dataset, document)
    compiled = compile(members, fix)
    columns = columns_in(dataset, compiled.program.columns)
    return General(compiled, Extract(members, columns, tuple(dataset.notes), dataset.paths), fix, likelihood)
