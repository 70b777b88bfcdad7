"""Arithmetic as data: one compiled interpreter evaluates and differentiates the entries of every model."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from ssdsl.runtime.layout import Floats, Integers, Live


class Op(IntEnum):
    ADD = 0
    MULTIPLY = 1
    DIVIDE = 2
    POWER = 3
    MIN = 4
    MAX = 5
    LOG = 6
    EXP = 7
    SIN = 8
    COS = 9
    FLOOR = 10
    STEP = 11  # 1 where the operand is positive, else 0
    GATE = 12  # the right operand where the left is not 0, else 0 (even if the right is NaN)


@dataclass(frozen=True, eq=False)
class Tape:
    """Steps in order of evaluation, each a row (op, target, left, right) with registers numbered as in `Entries`.

    Constant registers 0..parameters-1 hold the parameters. A register that no step writes holds a literal or data.
    A target varies if an operand does. One-operand steps repeat `left` as `right`.
    """

    parameters: int
    steps: Integers
    literals: Floats  # what the constant registers hold at first
    varying: int  # the number of varying registers
    live: Live
