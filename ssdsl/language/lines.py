"""Tokens to logical lines: each holds one statement, or a component's opening, or its closing brace."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from ssdsl.language.scanner import Token, opens_statement

OPENING = ("(", "[")
CLOSING = (")", "]")
CONTINUING = ("+", "-", "*", "/", "^", "=", "<=", ">=", "~", ",", "..")


@dataclass
class Line:
    """`above` holds the comments before and within the line, with "" for an empty line."""

    tokens: list[Token] = field(default_factory=list)
    above: list[str] = field(default_factory=list)
    beside: str | None = None
    unclosed: Token | None = None

    def starts_with(self, keyword: str) -> bool:
        following = self.tokens[1].kind if len(self.tokens) > 1 else ""
        return bool(self.tokens) and self.tokens[0].text == keyword and opens_statement(keyword, following)


def logical_lines(tokens: list[Token]) -> Iterator[Line]:
    """The last line has no tokens, and holds the comments that end the file."""
    position, unclosed = 0, _unclosed(tokens)
    while True:
        line = Line()
        position = _read_above(tokens, position, line)
        position = _read_statement(tokens, position, line, unclosed)
        position = _read_ending(tokens, position, line)
        yield line
        if not line.tokens:
            return


def _unclosed(tokens: list[Token]) -> set[Token]:
    """Brackets that never close must not swallow the lines below. Any kind closes any, as in [0, 1)."""
    opened: list[Token] = []
    for token in tokens:
        if token.kind in OPENING:
            opened.append(token)
        elif token.kind in CLOSING and opened:
            opened.pop()
    return set(opened)


def _kind(tokens: list[Token], position: int) -> str:
    return tokens[position].kind if position < len(tokens) else ""


def _read_above(tokens: list[Token], position: int, line: Line) -> int:
    while _kind(tokens, position) in ("COMMENT", "NEWLINE"):
        line.above.append(tokens[position].text.rstrip())
        position += 2 if tokens[position].kind == "COMMENT" else 1
    return position


def _read_statement(tokens: list[Token], start: int, line: Line, unclosed: set[Token]) -> int:
    depth, stray_brace = 0, False
    for position in range(start, len(tokens)):
        token = tokens[position]
        if token.kind in ("COMMENT", "NEWLINE"):
            if depth == 0 and not _continues(line, tokens, position):
                return position
            if token.kind == "COMMENT":
                line.above.append(token.text.rstrip())
            continue
        if token.kind == "}" and line.tokens and not stray_brace:
            return position
        line.tokens.append(token)
        if (token.kind == "}" and not stray_brace) or (token.kind == "{" and line.starts_with("component")):
            return position + 1
        if token in unclosed:
            line.unclosed = token
        elif token.kind in OPENING + CLOSING:
            depth = max(0, depth + (1 if token.kind in OPENING else -1))
        stray_brace = token.kind == "{" or (stray_brace and token.kind != "}")
    return len(tokens)


def _continues(line: Line, tokens: list[Token], position: int) -> bool:
    if line.tokens[-1].kind in CONTINUING:
        return True
    following = (token.kind for token in tokens[position : position + 3] if token.kind not in ("COMMENT", "NEWLINE"))
    return line.starts_with("component") and next(following, "") == "{"


def _read_ending(tokens: list[Token], position: int, line: Line) -> int:
    if _kind(tokens, position) == "COMMENT":
        line.beside = tokens[position].text.rstrip()
        position += 1
    return position + (_kind(tokens, position) == "NEWLINE")
