"""What the rows so far say about w = (1, unknowns), kept by Givens rotations without square roots.

Pivot j states that w[j] + R[j, :j] w[:j] is normal with mean 0 and variance D[j], independently of the others.
D[j] is infinite while the pivot is empty, and 0 once an exact row has fixed it. Rows are reduced from the last
column down, so starts are eliminated before coefs and the data column is left over. R[j, j:] means nothing.

Beside each row goes a row of squared magnitudes: of all that was added or cancelled to make each element.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ssdsl.runtime.compiling import inlined, routine, step
from ssdsl.runtime.layout import Floats
from ssdsl.runtime.tolerances import COLLINEAR, COLLINEAR_EXACT, FIRM
from ssdsl.runtime.vectors import LANES, Pointer, add, address, ahead, aligned_zeros, assign, clear, padded, rotate


class Triangle(NamedTuple):
    R: Floats
    D: Floats
    magnitudes: Floats


def new_triangle(columns: int) -> Triangle:
    width = padded(columns)
    return Triangle(aligned_zeros(width, width), np.full(columns, np.inf), aligned_zeros(width, width))


@inlined
def absorb(triangle: Triangle, x: Pointer, f: float, columns: int) -> float:
    """Add the row x with variance f > 0 to a full triangle. x[0] becomes its innovation; returns the variance."""
    R, D, stride = address(triangle.R), address(triangle.D), len(triangle.R)
    for j in range(columns - 1, 0, -1):
        x_j = x[j]
        if x_j != 0.0:
            gain = D[j] * x_j
            total = f + gain * x_j
            inverse = 1.0 / total
            rotate(ahead(R, j * stride), x, f * inverse, gain * inverse, -x_j, j)
            D[j] *= f * inverse
            f = total
    return f


@inlined
def _discount(triangle: Triangle, x: Pointer, sizes: Pointer, j: int, allowed: float) -> None:
    """Pass over a negligible x[j]. Its unknown may be huge, so it still moves the mean if the pivot is firm enough."""
    x_j, offset = x[j], j * len(triangle.R)
    if x_j != 0.0 and triangle.D[j] * x_j * x_j <= allowed:
        add(x, -x_j, ahead(address(triangle.R), offset), j)
        data_size = sizes[0]
        # Whatever this has added to the other columns is negligible too.
        add(sizes, 4.0 * x_j * x_j / COLLINEAR**2, ahead(address(triangle.magnitudes), offset), j)
        sizes[0] = data_size


@step
def absorb_carefully(
    triangle: Triangle, x: Pointer, sizes: Pointer, f: float, floor: float, columns: int
) -> tuple[float, bool]:
    """Add any row. Returns (x[j]^2, True) if it was used up in filling pivot j, else (its variance, False).

    To an exact row, a variance up to `floor` counts as none.
    """
    D, stride = triangle.D, len(triangle.R)
    for j in range(columns - 1, 0, -1):
        x_j = x[j]
        square = x_j * x_j
        negligible = square <= COLLINEAR**2 * sizes[j]
        if f == 0.0:
            negligible = square <= COLLINEAR_EXACT**2 * sizes[j] or 0.0 < D[j] * square <= floor
        if negligible:
            _discount(triangle, x, sizes, j, FIRM * f if f > 0.0 else floor)
            continue
        pivot, pivot_sizes = ahead(address(triangle.R), j * stride), ahead(address(triangle.magnitudes), j * stride)
        if D[j] == math.inf:
            assign(pivot, 1.0 / x_j, x, j)
            assign(pivot_sizes, 1.0 / square, sizes, j)
            D[j] = f / square
            return square, True
        total = f + D[j] * square
        keep, take = (f / total, D[j] * x_j / total) if total > 0.0 else (1.0, 0.0)
        rotate(pivot, x, keep, take, -x_j, j)
        rotate(pivot_sizes, sizes, keep * keep, take * take, square, j)
        D[j] *= keep
        f = total
    return f, False


@step
def resolve(triangle: Triangle, x: Pointer, sizes: Pointer, scale: float, columns: int) -> float:
    """The variance of x w, infinite if it is undetermined. x[0] becomes its mean.

    `scale` is a variance to compare with.
    """
    stride, variance = len(triangle.R), 0.0
    for j in range(columns - 1, 0, -1):
        x_j = x[j]
        if x_j * x_j <= COLLINEAR**2 * sizes[j]:
            _discount(triangle, x, sizes, j, FIRM * (scale + variance))
            continue
        if triangle.D[j] == math.inf:
            return math.inf
        variance += triangle.D[j] * x_j * x_j
        add(x, -x_j, ahead(address(triangle.R), j * stride), j)
        add(sizes, x_j * x_j, ahead(address(triangle.magnitudes), j * stride), j)
    return variance


@routine
def whiten(triangle: Triangle, root: Floats, columns: int, given: int, held: int, weight: float) -> None:
    """Fill the lower triangular `root` so that w = root (1, independent standard normals), given the rows.

    The first `given` elements of w stand for themselves, times `weight`. Unknowns 1..held stay at their estimates,
    and empty pivots at 0. The rows of the result are padded to the next multiple of LANES, whatever root's shape.
    """
    stride = (columns + LANES - 1) // LANES * LANES
    clear(address(root), stride * stride)
    for j in range(columns):
        row = ahead(address(root), j * stride)
        if j < given:
            row[j] = weight
        elif triangle.D[j] < math.inf:
            for k in range(j):
                add(row, -triangle.R[j, k], ahead(address(root), k * stride), k + 1)
            if j > held:
                row[j] = math.sqrt(triangle.D[j])


def null_directions(triangle: Triangle) -> Floats:
    """One direction of w for each empty pivot, with 1 there and 0 at the others, that no row has seen."""
    columns = len(triangle.D)
    empty = 1 + np.flatnonzero(np.isinf(triangle.D[1:]))
    null = np.zeros((columns, len(empty)))
    null[empty, np.arange(len(empty))] = 1.0
    if not len(empty):
        return null.T
    for j in 1 + np.flatnonzero(np.isfinite(triangle.D[1:])):
        row, cancelled = triangle.R[j, :j], np.maximum(triangle.magnitudes[j, :j], triangle.R[j, :j] ** 2)
        value = -row @ null[:j]
        null[j] = np.where(value**2 > COLLINEAR_EXACT**2 * (cancelled @ null[:j] ** 2), value, 0.0)
    return null.T
