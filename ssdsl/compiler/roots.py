"""Which directions start diffuse: the roots that have modulus one whatever the free parameters are.

A property that holds for all values is told from one that holds by accident at a point picked at random. Repeated
roots are too sensitive for floating point, so a block that may have any is factored exactly first.
"""

from __future__ import annotations

import math
import random
from collections.abc import Mapping, Sequence

import numpy as np
import sympy
from sympy import Expr
from sympy.polys.matrices import DomainMatrix
from sympy.utilities.iterables import strongly_connected_components

from ssdsl.compiler.numeric import as_fraction, evaluate
from ssdsl.compiler.program import ParameterGroup
from ssdsl.compiler.states import Matrix, System
from ssdsl.compiler.symbols import ONE, Atom, Label, atom_order, atoms_in
from ssdsl.errors import ModelError, Span, listed
from ssdsl.runtime.layout import Floats

_ON_THE_CIRCLE = 1e-9
_CLEAR_OF_THE_CIRCLE = 2e-2  # rounding moves a root repeated eight times by less
_SAME_ROOT = 1e-6
_ATTEMPTS = 40


def diffuse_states(
    system: System,
    known: Mapping[Atom, float],
    groups: Mapping[Label, ParameterGroup],
    spans: Mapping[Label, Span | None],
) -> list[int]:
    """One state for each unit root, to serve as its coordinate. Atoms that are not `known` are free."""
    transition = system.past.transition
    blocks = strongly_connected_components((list(range(len(system.states))), list(transition)))
    place = {state: (number, rank) for number, block in enumerate(blocks) for rank, state in enumerate(sorted(block))}
    matrices: list[Matrix] = [{} for _ in blocks]
    for (row, column), entry in transition.items():
        if place[row][0] == place[column][0]:
            matrices[place[row][0]][place[row][1], place[column][1]] = entry
    pivots = []
    for states, matrix in zip(map(sorted, blocks), matrices, strict=True):
        if not matrix:
            continue
        try:
            pivots += [states[rank] for rank in _Block(matrix, len(states), known, groups).pivots()]
        except ModelError as error:
            owners = list(dict.fromkeys(system.owners[state] for state in states))
            shown = [owner for owner in owners if not owner.hidden] or owners
            mistake = error.mistakes[0]
            message = f"the dynamics of {listed(map(str, shown))} {mistake.message}"
            raise ModelError(message, spans.get(owners[0]), mistake.remedy) from None
    return sorted(pivots)


class _Block:
    def __init__(
        self, matrix: Matrix, size: int, known: Mapping[Atom, float], groups: Mapping[Label, ParameterGroup]
    ) -> None:
        self.matrix, self.size, self.known, self.groups = matrix, size, known, groups
        atoms = {atom for entry in matrix.values() for atom in atoms_in(entry)}
        self.free = sorted((atom for atom in atoms if atom not in known), key=atom_order)

    def pivots(self) -> Sequence[int]:
        point, numbers = self._generic_point(1.0)
        roots = np.linalg.eigvals(numbers)
        distance = np.abs(np.abs(roots) - 1)
        if np.any((distance > _ON_THE_CIRCLE) & (distance < _CLEAR_OF_THE_CIRCLE)):
            roots = self._exact_roots(point)
        moduli = np.abs(roots)
        if not self.free and moduli.max() > 1 + _ON_THE_CIRCLE:
            raise ModelError(
                f"are explosive, with a root of modulus {moduli.max():.6g}, so they cannot have run for ever",
                remedy="change the multipliers, or say where the series starts with 'initial'",
            )
        unit_roots = roots[np.abs(moduli - 1) <= _ON_THE_CIRCLE]
        if len(unit_roots) in (0, self.size) or self._recurrence() is not None:
            return range(len(unit_roots))
        return self._best_coordinates(unit_roots, self._generic_point(0.1)[1] if self._stay(unit_roots) else numbers)

    def _generic_point(self, spread: float) -> tuple[dict[Atom, float], Floats]:
        generator = random.Random(0)
        for attempt in range(_ATTEMPTS if self.free else 1):
            width = spread * (-2.0) ** (attempt // 2) if attempt > 3 else spread
            point = {**self.known, **{atom: self._draw(atom, generator, width) for atom in self.free}}
            numbers = np.zeros((self.size, self.size))
            for place, entry in self.matrix.items():
                numbers[place] = evaluate(entry, point.__getitem__)
            if np.isfinite(numbers).all():
                return point, numbers
        raise ModelError("have a multiplier that is not a finite number", remedy="check its divisors, logs and roots")

    def _draw(self, atom: Atom, generator: random.Random, width: float) -> float:
        fraction = generator.uniform(0.25, 0.75)
        group = self.groups.get(atom.label)
        lower, upper = (group.lower, group.upper) if group else (-math.inf, math.inf)
        if lower <= 0 < upper and abs(width * fraction) < upper and width * fraction > lower:
            return width * fraction
        if math.isfinite(lower):
            return lower + fraction * min(upper - lower, 1 + abs(lower))
        return upper - fraction * (1 + abs(upper))

    def _recurrence(self) -> dict[int, Expr] | None:
        """The weights by lag, if the block is one series with its lags or its sums ahead."""
        for matrix in (self.matrix, {(column, row): entry for (row, column), entry in self.matrix.items()}):
            if all(row == 0 or (row == column + 1 and entry is ONE) for (row, column), entry in matrix.items()):
                return {column + 1: entry for (row, column), entry in matrix.items() if row == 0}
        return None

    def _exact_roots(self, point: Mapping[Atom, float]) -> Floats:
        def rational(entry: Expr) -> object:
            value = as_fraction(entry, point)
            return sympy.QQ(value.numerator, value.denominator)

        if (weights := self._recurrence()) is not None:
            coefficients = [
                sympy.QQ(1),
                *(rational(-weights.get(lag, sympy.S.Zero)) for lag in range(1, self.size + 1)),
            ]
        else:
            entries = {place: value for place, entry in self.matrix.items() if (value := rational(entry))}
            coefficients = DomainMatrix.from_dok(entries, (self.size, self.size), sympy.QQ).charpoly()
        polynomial = sympy.Poly(coefficients, sympy.Dummy(), domain=sympy.QQ)
        roots = []
        for factor, multiplicity in polynomial.sqf_list()[1]:
            # Roots on the circle are shared with the reversed polynomial; this parts them from their close neighbours.
            mirrored = factor.gcd(sympy.Poly(factor.all_coeffs()[::-1], *factor.gens, domain=sympy.QQ))
            for part in (mirrored, factor.quo(mirrored)):
                found = np.roots([float(coefficient) for coefficient in part.monic().all_coeffs()])
                roots += [found[np.abs(found - root) < _SAME_ROOT].mean() for root in found] * multiplicity
        return np.array(roots)

    def _stay(self, unit_roots: np.ndarray) -> bool:
        """Whether the roots are the same at other values."""
        others = np.linalg.eigvals(self._generic_point(0.7)[1])
        return all(np.abs(others - root).min() < _CLEAR_OF_THE_CIRCLE / 10 for root in unit_roots)

    def _best_coordinates(self, unit_roots: np.ndarray, numbers: Floats) -> list[int]:
        """Best chosen near zero, where searches begin: (alpha, 1) must not be measured by its first element."""
        from scipy.linalg import qr

        count = len(unit_roots)
        annihilator = np.eye(self.size, dtype=complex)
        for root in unit_roots:
            annihilator = annihilator @ (numbers - root * np.eye(self.size))
        basis = np.linalg.svd(annihilator.real)[2][-count:]
        preference = 1 - 1e-6 * np.arange(self.size)  # ties go to the earlier state, not to rounding
        return sorted(qr(basis * preference, pivoting=True)[2][:count].tolist())
