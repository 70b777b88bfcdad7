"""Limits on a model's text. They lie far above real use, and bound the time and memory that reading takes."""

TEXT_LENGTH = 250_000
"""Characters in one model or file of components."""

DEPTH = 50
"""Levels of brackets, and of operations within operations. Later passes may therefore recurse."""

NAME_LENGTH = 500
"""Characters in a name, a quoted date or a path."""

NUMBER_LENGTH = 100
"""Characters in a number."""

NUMBER_EXPONENT = 308
"""The largest power of ten in a number, as in floating point."""

USED_FILES = 100
"""Files that one model brings in with `use`, directly or not."""

REPORTED_MISTAKES = 20
"""Syntax errors after which the rest of a file is not read."""
