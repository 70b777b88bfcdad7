"""The state at period 0, with some proper variance added along the diffuse directions.

The addition changes no result, since the starts absorb it. But it gives the first rows a variance even where the
model's own are 0, and it keeps the filter away from a fixed point at which errors in the start would grow.
It has only to be of the right order: as large as the variance with which the most precise row sees that start.
"""

from __future__ import annotations

import math

from ssdsl.runtime.compiling import step
from ssdsl.runtime.layout import Flags, Floats
from ssdsl.runtime.system import COLUMN, REGISTER, ROW, H, Q, System, T, Z, entries_of, row_of
from ssdsl.runtime.vectors import add, address, ahead, clear

# How much to add. SPARING adds no more than the disturbances do, which keeps small smoothed variances accurate.
# ALWAYS also covers starts that only rows without any variance see.
SPARING, AMPLE, ALWAYS = range(3)
# The lines of the array of scales.
REACHING, SEEN, SIZE = range(3)

_GAIN = 100.0  # a scale is replaced only by one this much larger, so that loops in T do not feed it


@step
def measure(system: System, varying: Floats, size: Floats) -> tuple[bool, bool]:
    """A size for each entry: the largest square of a multiplier, the least positive value of a variance.

    Returns whether no variance is negative, and whether any row is ever without noise.
    """
    noisy = 0
    for matrix in (T, Q, Z, H):
        for e in entries_of(system, matrix):
            register, low, high, least = system.table[REGISTER, e], math.inf, 0.0, math.inf
            for t in range(1 if register >= 0 else varying.shape[1]):
                value = system.value[e] if register >= 0 else varying[~register, t]
                low, high = value if value < low else low, abs(value) if abs(value) > high else high
                least = value if 0.0 < value < least else least
            if matrix in (T, Z):
                size[e] = high * high
            elif system.table[ROW, e] != system.table[COLUMN, e]:
                size[e] = 0.0
            elif low < 0.0:
                return False, False
            else:
                size[e] = least if least < math.inf else 0.0
                noisy += matrix == H and low > 0.0
    return True, noisy < system.rows


@step
def _spread(system: System, scale: Floats, size: Floats, origin: int, target: int) -> None:
    """Carry scales along the entries of T, from columns to rows or the other way."""
    for _ in range(system.states):
        changed = False
        for e in entries_of(system, T):
            carried = size[e] * scale[system.table[origin, e]]
            if carried > _GAIN * scale[system.table[target, e]]:
                scale[system.table[target, e]] = carried
                changed = True
        if not changed:
            return


@step
def _find_scales(system: System, covariance: Floats, used: Flags, scales: Floats) -> None:
    """For each state, the variance that reaches it and the precision with which rows see it."""
    reaching, seen, size = scales[REACHING], scales[SEEN], scales[SIZE]
    for s in range(system.states):
        reaching[s] = seen[s] = 0.0
    for e in entries_of(system, Q):
        reaching[system.table[ROW, e]] += size[e]
    for s in range(len(covariance)):
        if reaching[s] == 0.0:
            reaching[s] = covariance[s, s]
    _spread(system, reaching, size, COLUMN, ROW)
    for i in range(system.rows):
        variance = 0.0
        for e in row_of(system, H, i):
            variance += size[e]
        for e in row_of(system, Z, i):
            variance += size[e] * reaching[system.table[COLUMN, e]]
        if used[i] and variance > 0.0:
            for e in row_of(system, Z, i):
                seen[system.table[COLUMN, e]] = max(seen[system.table[COLUMN, e]], size[e] / variance)
    _spread(system, seen, size, ROW, COLUMN)


@step
def open_state(
    system: System, rows: Floats, mean: Floats, covariance: Floats, used: Flags, scales: Floats, amount: int
) -> bool:
    """Fill the first of the two sets of rows [P | A], and return whether every start was given some variance.

    `mean` has the model's own columns (1, coefs, starts).
    """
    own, split, width = len(mean), system.split, system.width
    clear(address(rows), rows.size)
    for s in range(own):
        for j in range(system.columns):
            rows[s, split + j] = mean[s, system.source[j]]
        for k in range(own if split else 0):
            rows[s, k] = covariance[s, k]
    for s in range(own, system.states):
        rows[s, split + system.first_start + s - own] = 1.0
    if not split:
        return False
    _find_scales(system, covariance, used, scales)
    covered = True
    direction = ahead(address(rows), len(rows) // 2 * width)
    for j in range(system.first_start, system.columns):
        precision, reaching = 0.0, math.inf
        for s in range(system.states):
            direction[s] = rows[s, split + j]
            if direction[s] != 0.0:
                precision = max(precision, (direction[s] * direction[s]) * scales[SEEN, s])
                reaching = min(reaching, scales[REACHING, s] / (direction[s] * direction[s]))
        variance = 1.0 / precision if precision > 0.0 else 1.0 if amount == ALWAYS else 0.0
        if amount == SPARING:
            variance = min(variance, reaching)
        covered &= variance > 0.0
        for s in range(system.states):
            if direction[s] != 0.0:
                add(ahead(address(rows), s * width), variance * direction[s], direction, split)
    return covered
