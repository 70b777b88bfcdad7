"""Medians of calls made in turn, and the lines of the report."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
_MOST_ROUNDS = 201


@dataclass(frozen=True)
class Settings:
    quick: bool = False  # small sizes and one round: a test of the benchmarks, whose times mean nothing
    seed: int = 0  # of the simulated data
    seconds: float = 3.0  # a job is repeated for about this long

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full


@dataclass(frozen=True)
class Line:
    job: str
    figures: tuple[str, ...]
    target: str = ""
    on_target: bool = True
    correct: bool = True


def in_turn(calls: Sequence[Callable[[], Any]], settings: Settings, rounds: int = 5) -> tuple[list[float], list[Any]]:
    """Each call's median seconds over at least so many rounds, and its last result."""
    times: list[list[float]] = [[] for _ in calls]
    results: list[Any] = [None] * len(calls)
    end = time.perf_counter() + settings.seconds
    for done in range(settings.size(_MOST_ROUNDS, 1)):
        if done >= rounds and time.perf_counter() > end:
            break
        for place, call in enumerate(calls):
            began = time.perf_counter()
            results[place] = call()
            times[place].append(time.perf_counter() - began)
    return [statistics.median(own) for own in times], results


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} us"
