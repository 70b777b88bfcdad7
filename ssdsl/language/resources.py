"""The files of the grammar folder, which lies inside the package in a wheel and beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def grammar_file(name: str) -> Path:
    packaged = _PACKAGE / "grammar"
    return (packaged if packaged.is_dir() else _PACKAGE.parent / "grammar") / name
