"""One system and one set of data, with the memory that passes over them reuse."""

from __future__ import annotations

import numpy as np

from ssdsl.runtime.backward import run_score, run_smoother
from ssdsl.runtime.compiling import routine
from ssdsl.runtime.forward import FILTERED, INNOVATIONS, TRAIL, run_filter
from ssdsl.runtime.layout import Floats, Integers, Values
from ssdsl.runtime.opening import AMPLE
from ssdsl.runtime.start import Start
from ssdsl.runtime.system import MARK, ROW, System, Z
from ssdsl.runtime.triangle import new_triangle, whiten
from ssdsl.runtime.vectors import aligned_zeros
from ssdsl.runtime.work import Record, Totals, new_work

NOTHING = np.zeros((0, 0))
_NO_RECORD = Record(NOTHING, np.zeros(0), np.zeros((2, 0, 0)))


def count_present(data: Floats) -> Integers:
    """In how many periods each row is present."""
    counts = np.zeros(data.shape[1], dtype=np.int64)
    _count(data, counts)
    return counts


@routine
def _count(data: Floats, counts: Integers) -> None:
    for t in range(data.shape[0]):
        for i in range(data.shape[1]):
            counts[i] += data[t, i] == data[t, i]


class Sweep:
    def __init__(self, system: System, data: Floats) -> None:
        self.system, self.data = system, data
        self._present = count_present(data)
        self.work = new_work(system, self._present > 0)
        self.triangle = new_triangle(system.columns)
        self.record = _NO_RECORD

    def filter(self, values: Values, start: Start, wanted: int = 0, amount: int = AMPLE) -> Totals | None:
        """Run the filter; None if a variance is negative or an entry is not a number."""
        if wanted & TRAIL and self.record.trail is NOTHING:
            self.record = self._new_trail()
        if wanted & (INNOVATIONS | FILTERED) or self.system.series:
            size = self.system.rows if wanted & INNOVATIONS else self.system.series
            self.record = self.record._replace(output=np.full((2, len(self.data), size), np.nan))
        arguments = self.system, self.work, self.triangle, self.record, *values, self.data, *start, amount, wanted
        if not run_filter(*arguments):
            return None
        totals = Totals._make(self.work.totals.tolist())
        return totals if 0.0 * (totals.log_determinant + totals.squares) == 0.0 else None

    def add_score(self, values: Values, held: int, weight: float, sign: float, score: Values, of_start: Start) -> None:
        """After a filter that left a trail; see `run_score`."""
        arguments = self.system, self.work, self.triangle, self.record, values.varying, self.data
        run_score(*arguments, held, weight, sign, *score, *of_start)

    def smooth(
        self, values: Values, variances: bool, of_rows: Floats = NOTHING, of_states: Floats = NOTHING
    ) -> tuple[Floats, Floats]:
        """After a filter that left a trail: the readout's moments, with undetermined unknowns held at 0."""
        arguments = self.system, self.work, self.triangle, self.record, values.varying, self.data
        run_smoother(*arguments, bool(variances), of_rows, of_states)
        return self.record.output[0], self.record.output[1]

    def present(self) -> int:
        """The number of rows that were present when the sweep was made. Its data may change, but not their places."""
        return sum(self._present.tolist())

    def observations(self) -> int:
        """Those of them that are no identities."""
        return sum(self._present[~self.system.identities].tolist())

    def whitened(self) -> Floats:
        """After a filter: w as a function of (1, independent standard normals)."""
        columns = self.system.columns
        whiten(self.triangle, self.work.root, columns, 1, 0, 1.0)
        return self.work.root[:columns, :columns].copy()

    def _new_trail(self) -> Record:
        system = self.system
        design = system.table[:, system.pointer[Z * system.block] : system.pointer[Z * system.block + system.rows]]
        present = self.present()
        marked = int(self._present[design[ROW]] @ design[MARK])
        height = present + marked + len(self.data) * (len(system.kept) + system.series)
        return self.record._replace(trail=aligned_zeros(height, system.width), variances=np.zeros(present))
