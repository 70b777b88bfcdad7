"""Paths of the model, from standard normal numbers."""

from __future__ import annotations

import math

import numpy as np

from ssdsl.runtime.compiling import routine, step
from ssdsl.runtime.layout import Floats, Values
from ssdsl.runtime.start import Start
from ssdsl.runtime.system import (
    COLUMN,
    REGISTER,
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
from ssdsl.runtime.tolerances import EXACT_VARIANCE


def simulate_path(
    system: System, values: Values, start: Start, w: Floats, periods: int, rng: np.random.Generator
) -> Floats:
    """One path of the rows followed by the readout, given w = (1, coefs, starts); the 1 may be 0."""
    size = system.states
    normals = rng.standard_normal((1 + periods, size + system.rows))
    path, states = np.empty((periods, system.rows + system.series)), np.zeros((2, size))
    states[0] = start.mean @ w
    _run(system, *values, start.covariance.copy(), w, normals, states, path)
    return path


@routine
def _run(
    system: System,
    constant: Floats,
    varying: Floats,
    root: Floats,
    w: Floats,
    normals: Floats,
    states: Floats,
    path: Floats,
) -> None:
    """`root` holds the start's covariance at first, and then the factor of each Q."""
    load_constants(system, constant)
    table, value, state, old = system.table, system.value, states[0], states[1]
    _factorise(root)
    _shock(state, root, normals[0])
    for t in range(len(path)):
        load_period(system, varying, t)
        _factorise_disturbance(system, root, t == 0)
        state, old = old, state
        for s in range(system.states):
            state[s] = 0.0
        for e in entries_of(system, T):
            state[table[ROW, e]] += value[e] * old[table[COLUMN, e]]
        for e in entries_of(system, W):
            state[table[ROW, e]] += value[e] * w[table[COLUMN, e]]
        _shock(state, root, normals[1 + t])
        for i in range(path.shape[1]):
            total = 0.0
            for e in row_of(system, Z, i):
                total += value[e] * state[table[COLUMN, e]]
            for e in row_of(system, X, i):
                total += value[e] * w[table[COLUMN, e]]
            for e in row_of(system, H, i):
                total += math.sqrt(value[e]) * normals[1 + t, system.states + i]
            path[t, i] = total


@step
def _factorise_disturbance(system: System, root: Floats, first: bool) -> None:
    stale = first
    for e in entries_of(system, Q):
        stale |= system.table[REGISTER, e] < 0
    if stale:
        for s in range(len(root)):
            for k in range(s + 1):
                root[s, k] = 0.0
        for e in entries_of(system, Q):
            root[system.table[ROW, e], system.table[COLUMN, e]] = system.value[e]
        _factorise(root)


@step
def _factorise(matrix: Floats) -> None:
    """Cholesky's factor in the lower triangle, with a column of zeros wherever no variance is left."""
    for s in range(len(matrix)):
        for k in range(s + 1):
            left = matrix[s, k]
            for j in range(k):
                left -= matrix[s, j] * matrix[k, j]
            if k < s:
                matrix[s, k] = left / matrix[k, k] if matrix[k, k] > 0.0 else 0.0
            else:
                matrix[s, s] = math.sqrt(left) if left > EXACT_VARIANCE * abs(matrix[s, s]) else 0.0


@step
def _shock(state: Floats, root: Floats, normals: Floats) -> None:
    for s in range(len(state)):
        for k in range(s + 1):
            state[s] += root[s, k] * normals[k]
