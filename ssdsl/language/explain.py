"""Words for a syntax error."""

from __future__ import annotations

from ssdsl.errors import Mistake, Source, Span
from ssdsl.language.engine import Unexpected
from ssdsl.language.lines import Line


def explain(failure: Unexpected, line: Line, source: Source) -> Mistake:
    token = line.unclosed or failure.tokens[min(failure.position, len(failure.tokens) - 1)]
    message = f"this '{token.text}' is never closed" if line.unclosed else f"'{token.text}' cannot stand here"
    return Mistake(message, Span(source, token.start, token.end))
