"""The augmented Kalman filter, one row at a time."""

from __future__ import annotations

import math

from ssdsl.runtime.collapse import collapse, narrowed
from ssdsl.runtime.compiling import inlined, pasted, routine, step
from ssdsl.runtime.layout import Floats
from ssdsl.runtime.magnitudes import find_sizes, note_prediction, note_update
from ssdsl.runtime.moments import TIDY_EVERY, multiply, propagate, tidy
from ssdsl.runtime.opening import SIZE, measure, open_state
from ssdsl.runtime.system import (
    COLUMN,
    MARK,
    ROW,
    H,
    Q,
    System,
    T,
    W,
    X,
    Z,
    entries_of,
    load_constants,
    load_period,
    row_of,
)
from ssdsl.runtime.tolerances import COLLINEAR_EXACT, EXACT_VARIANCE, KNOWN_VARIANCE, cleaned
from ssdsl.runtime.triangle import Triangle, absorb, absorb_carefully, resolve
from ssdsl.runtime.vectors import Pointer, add_outer, address, ahead, assign, clear, line, raise_to_squares
from ssdsl.runtime.work import (
    COLLAPSED,
    EMPTY,
    EXACT,
    GAIN,
    IMPOSSIBLE,
    INNOVATION_COUNT,
    LOG_DETERMINANT,
    PEAK,
    PRESENT,
    RECENT,
    REDUCED,
    SIZES,
    SKIPPED,
    SQUARES,
    TOP,
    Record,
    Work,
)

# What a pass does, as bits. TRAIL: record what a backward pass needs. RESUME: begin from the triangle as it stands.
# COLLAPSE: the starts may be folded into P, since only the likelihood and its score are wanted.
TRAIL, INNOVATIONS, FILTERED, RESUME, COLLAPSE = 1, 2, 4, 8, 16


@routine
def run_filter(
    system: System,
    work: Work,
    triangle: Triangle,
    record: Record,
    constant: Floats,
    varying: Floats,
    data: Floats,
    mean: Floats,
    covariance: Floats,
    amount: int,
    wanted: int,
) -> bool:
    """Filter the data from the start (mean, covariance). Returns False if a variance is negative."""
    load_constants(system, constant)
    admissible, noiseless = measure(system, varying, work.scales[SIZE])
    if not admissible:
        return False
    covered = open_state(system, work.rows, mean, covariance, work.used, work.scales, amount)
    _reset(work, triangle, wanted & RESUME != 0)
    periods, starts, begin = len(data), system.columns - system.first_start, 0
    work.cursor[TOP], work.cursor[PRESENT], work.cursor[COLLAPSED] = 0, 0, periods
    end = starts // max(system.rows, 1) + 3 if wanted & COLLAPSE and starts and covered else periods
    while begin < periods:
        if 2 * end + starts > periods:  # too late for a collapse to repay its cost
            end = periods
        if not _filter_periods(system, work, triangle, record, varying, data, begin, end, noiseless, wanted):
            return False
        begin, end = end, end + end // 2 + 1
        narrow = narrowed(system)
        if begin < periods and collapse(work, triangle, system.states, system.split, narrow.columns, narrow.width):
            system, end, work.cursor[COLLAPSED] = narrow, periods, begin
    return True


@pasted
def _filter_periods(
    system: System,
    work: Work,
    triangle: Triangle,
    record: Record,
    varying: Floats,
    data: Floats,
    begin: int,
    end: int,
    noiseless: bool,
    wanted: int,
) -> bool:
    """Take the first set of rows from before period `begin` to before period `end`."""
    states, split, width, totals = system.states, system.split, system.width, work.totals
    watching = split > 0 and (noiseless or system.series > 0)
    state, spare = address(work.rows), ahead(address(work.rows), work.rows.size // 2)
    trail, top, present = address(record.trail), work.cursor[TOP], work.cursor[PRESENT]
    product, squares, count = 1.0, 0.0, 0
    doubtful = system.columns  # the columns up to the last whose magnitudes still matter
    for t in range(begin, end):
        load_period(system, varying, t)
        while doubtful and not system.series and (doubtful == 1 or triangle.D[doubtful - 1] < math.inf):
            doubtful -= 1
        if wanted & TRAIL:
            for k in range(len(system.kept)):
                assign(ahead(trail, top), 1.0, ahead(state, system.kept[k] * width), width)
                top += width
        _predict(system, work, spare, state, watching)
        state, spare = spare, state
        if doubtful:
            note_prediction(system, work.peaks, state, spare, doubtful)
        if t % TIDY_EVERY == TIDY_EVERY - 1:
            tidy(state, spare, states, split, width)
        for i in range(system.rows):
            if math.isnan(data[t, i]):
                continue
            gain, x = line(work.lines, GAIN), line(work.lines, REDUCED)
            if wanted & TRAIL:
                top += _keep_marked(system, i, state, ahead(trail, top)) + width
                gain = ahead(trail, top - width)
            F, noise = _observe(system, work, i, data[t, i], state, gain)
            if F < 0.0:
                return False
            if wanted & TRAIL:
                record.variances[present] = F
                present += 1
            assign(x, 1.0, ahead(gain, split), width - split)
            if F == 0.0 or totals[EMPTY] > 0.0:
                f, filled = _absorb_doubtful(system, work, triangle, i, data[t, i], state, F)
            else:
                f, filled = absorb(triangle, x, F, system.columns), False
            if wanted & INNOVATIONS and not filled:
                record.output[0, t, i], record.output[1, t, i] = -x[0], f
            if f != 0.0:
                product *= f
                if not filled:
                    squares += x[0] * x[0] / f
                    count += 1
                if not 1e-100 < product < 1e100:
                    totals[LOG_DETERMINANT] += math.log(product)
                    product = 1.0
            if split and F != 0.0:
                if doubtful:
                    note_update(system, work.peaks, i, gain, F, line(work.lines, SIZES), doubtful)
                if watching:
                    _amplify(system, work, i, gain, F)
                _update(system, work, state, gain, F, noise == 0.0)
        if system.series:
            _read(system, work, triangle, record, t, state, ahead(trail, top), wanted)
            top += system.series * width if wanted & TRAIL else 0
    assign(address(work.rows), 1.0, state, states * width)
    work.cursor[TOP], work.cursor[PRESENT] = top, present
    totals[LOG_DETERMINANT] += math.log(product)
    totals[SQUARES] += squares
    totals[INNOVATION_COUNT] += count
    return True


@step
def _reset(work: Work, triangle: Triangle, resume: bool) -> None:
    clear(address(work.peaks), work.peaks.size)
    clear(address(work.lines), work.lines.size)
    for k in range(len(work.totals)):
        work.totals[k] = 0.0
    for j in range(1, len(triangle.D)):
        if not resume:
            triangle.D[j] = math.inf
        work.totals[EMPTY] += triangle.D[j] == math.inf


@pasted
def _predict(system: System, work: Work, new: Pointer, old: Pointer, watching: bool) -> None:
    width, table = system.width, system.table
    recent, peak = line(work.lines, RECENT), line(work.lines, PEAK)
    if watching:
        for s in range(system.states):
            total = 0.0
            for e in row_of(system, T, s):
                total += system.value[e] * system.value[e] * old[table[COLUMN, e] * (width + 1)]
            recent[s] = total
    propagate(system, T, new, old, width)
    for e in entries_of(system, W):
        new[table[ROW, e] * width + system.split + table[COLUMN, e]] += system.value[e]
    for e in entries_of(system, Q):
        s, k = table[ROW, e], table[COLUMN, e]
        new[s * width + k] += system.value[e]
        if s != k:
            new[k * width + s] += system.value[e]
    if watching:
        for s in range(system.states):
            variance = new[s * (width + 1)]
            recent[s] = max(recent[s], variance)
            peak[s] = max(peak[s], recent[s])
            if recent[s] > 0.0 and abs(variance) <= KNOWN_VARIANCE * recent[s]:
                _wipe(system, new, s)


@inlined
def _wipe(system: System, state: Pointer, s: int) -> None:
    clear(ahead(state, s * system.width), system.split)
    for k in range(system.states):
        state[k * system.width + s] = 0.0


@inlined
def _keep_marked(system: System, i: int, state: Pointer, trail: Pointer) -> int:
    """Copy the rows that the marked entries of z name, and return the number of floats."""
    size = 0
    for e in row_of(system, Z, i):
        if system.table[MARK, e]:
            assign(ahead(trail, size), 1.0, ahead(state, system.table[COLUMN, e] * system.width), system.width)
            size += system.width
    return size


@inlined
def _project(system: System, i: int, state: Pointer, gain: Pointer) -> float:
    """Fill gain with [z P | z A + x] for row i, and return z P z'."""
    multiply(system, Z, i, 1, gain, state, system.width)
    for e in row_of(system, X, i):
        gain[system.split + system.table[COLUMN, e]] += system.value[e]
    variance = 0.0
    if system.split:
        for e in row_of(system, Z, i):
            variance += system.value[e] * gain[system.table[COLUMN, e]]
    return variance


@inlined
def _cancelled(system: System, work: Work, i: int, kind: int) -> float:
    total = 0.0
    for e in row_of(system, Z, i):
        total += system.value[e] * system.value[e] * work.lines[kind, system.table[COLUMN, e]]
    return total


@pasted
def _observe(system: System, work: Work, i: int, datum: float, state: Pointer, gain: Pointer) -> tuple[float, float]:
    """Fill gain with [z P | minus the innovation as a function of w]. Returns F, 0 for an exact row, and H."""
    variance = _project(system, i, state, gain)
    gain[system.split] -= datum
    noise = 0.0 if system.split else 1.0
    for e in row_of(system, H, i):
        noise += system.value[e]
    if noise == 0.0 and abs(variance) <= EXACT_VARIANCE * _cancelled(system, work, i, PEAK):
        return 0.0, 0.0
    return variance + noise, noise


@inlined
def _amplify(system: System, work: Work, i: int, gain: Pointer, F: float) -> None:
    """The rounding error in F reaches each state's variance through the square of its gain."""
    recent, peak = line(work.lines, RECENT), line(work.lines, PEAK)
    factor = _cancelled(system, work, i, RECENT) / F / F
    raise_to_squares(recent, factor, gain, system.split)
    raise_to_squares(peak, factor, gain, system.split)


@inlined
def _update(system: System, work: Work, state: Pointer, gain: Pointer, F: float, noiseless: bool) -> None:
    width = system.width
    add_outer(state, -1.0 / F, gain, system.states, width)
    if noiseless:
        for s in range(system.states):
            if gain[s] != 0.0 and abs(state[s * (width + 1)]) <= KNOWN_VARIANCE * work.lines[RECENT, s]:
                _wipe(system, state, s)
                work.lines[PEAK, s] = 0.0


@step
def _absorb_doubtful(
    system: System, work: Work, triangle: Triangle, i: int, datum: float, state: Pointer, F: float
) -> tuple[float, bool]:
    """Absorb a row that may fill a pivot or be redundant, and count what it was."""
    x, sizes = line(work.lines, REDUCED), line(work.lines, SIZES)
    find_sizes(system, work.peaks, i, state, sizes)
    sizes[0] += datum * datum
    f, filled = absorb_carefully(
        triangle, x, sizes, F, EXACT_VARIANCE * _cancelled(system, work, i, PEAK), system.columns
    )
    if filled:
        work.totals[EMPTY] -= 1.0
    if f == 0.0:
        harmless = system.identities[i] and x[0] * x[0] <= COLLINEAR_EXACT**2 * sizes[0]
        work.totals[SKIPPED if harmless else IMPOSSIBLE] += 1.0
    elif F == 0.0:
        work.totals[EXACT] += 1.0
    return f, filled


@pasted
def _read(
    system: System, work: Work, triangle: Triangle, record: Record, t: int, state: Pointer, trail: Pointer, wanted: int
) -> None:
    """Record the readout at the end of a period: its filtered moments, or what the smoother needs."""
    for k in range(system.series):
        i = system.rows + k
        gain = trail if wanted & TRAIL else line(work.lines, GAIN)
        variance, cancelled = _project(system, i, state, gain), _cancelled(system, work, i, RECENT)
        if wanted & TRAIL:
            record.output[0, t, k], record.output[1, t, k] = cancelled, variance
            trail = ahead(trail, system.width)
        elif wanted & FILTERED:
            x, sizes = ahead(gain, system.split), line(work.lines, SIZES)
            find_sizes(system, work.peaks, i, state, sizes)
            unknown = resolve(triangle, x, sizes, cancelled, system.columns)
            if unknown < math.inf:
                record.output[0, t, k], record.output[1, t, k] = x[0], cleaned(variance, cancelled) + unknown
