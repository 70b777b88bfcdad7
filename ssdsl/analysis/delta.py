"""The delta method for params and coefs together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from sympy import Expr

from ssdsl.compiler.numeric import evaluate
from ssdsl.compiler.symbols import Atom, Coef, Param, atoms_in, atoms_of
from ssdsl.runtime.engine import Inadmissible
from ssdsl.runtime.layout import Floats
from ssdsl.runtime.likelihood import design_moves, used_rows

if TYPE_CHECKING:
    from ssdsl.results.fit import Fit

_STEP = 1e-3  # in standard errors


class Joint:
    """A fit's free params and then its coefs, as one vector. Expressions are as in `Plan.quantities`."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self.problem, self.theta = fit._problem.general(fit._optimum.theta)
        plan = self.problem.plan
        self.positions = [place for place, param in enumerate(plan.unknowns.params) if param.label in plan.free]
        self.params = [plan.unknowns.params[place] for place in self.positions]
        coefs, estimates, self.given_params = self.problem.coefs(self.theta)
        self.atoms: list[Atom] = [*self.params, *coefs]
        known = dict(zip(plan.unknowns.params, self.theta.tolist(), strict=True))
        self.point = {atom: value for atom, value in known.items() if atom.label not in plan.idle}
        self.point.update(zip(coefs, estimates.tolist(), strict=True))

    def mentions_params(self, expression: Expr) -> bool:
        return not set(self.params).isdisjoint(atoms_of(expression, Param))

    def values(self, expressions: Sequence[Expr], point: dict[Atom, float] | None = None) -> Floats:
        known = self.point if point is None else point
        return np.array([evaluate(each, lambda atom: known.get(atom, np.nan)) for each in expressions], dtype=float)

    def jacobian(self, expressions: Sequence[Expr], point: dict[Atom, float] | None = None) -> Floats:
        places = {atom: place for place, atom in enumerate(self.atoms)}
        slopes = np.zeros((len(expressions), len(places)))
        for row, expression in zip(slopes, expressions, strict=True):
            atoms = [atom for atom in atoms_in(expression) if atom in places]
            row[[places[atom] for atom in atoms]] = self.values([expression.diff(atom) for atom in atoms], point)
        return slopes

    def covariance(self, expressions: Sequence[Expr], jointly: bool) -> Floats:
        """Unless `jointly`, that of GLS, given the params. NaN where a param in use has no standard error."""
        of_params, of_coefs = np.hsplit(self.jacobian(expressions), [len(self.params)])
        covariance = of_coefs @ self.given_params @ of_coefs.T
        if jointly:
            moves = of_params @ self._directions
            if any(atoms_of(expression, Coef) for expression in expressions):
                moves += of_coefs @ self._coef_moves
            covariance += moves @ moves.T
            undefined = (of_params[:, self.undefined] != 0).any(axis=1)
            covariance[undefined] = covariance[:, undefined] = np.nan
        return covariance

    @cached_property
    def design_moves(self) -> bool:
        """Whether the regressors depend on params, as in an ADL model: the two kinds of estimate then correlate."""
        machine = self.problem.linearised(self.theta)
        return design_moves(machine.lowered.layout, machine.engine.live, used_rows(machine.data), True)

    @cached_property
    def _of_params(self) -> Floats:
        places = {name: place for place, name in enumerate(self._fit._problem.space.names)}
        chosen = [places[str(param.label)] for param in self.params]
        return self._fit._uncertainty.covariance[np.ix_(chosen, chosen)]

    @property
    def undefined(self) -> np.ndarray:
        """The params on a bound or not identified. Other estimates take them as given."""
        return np.isnan(self._of_params.diagonal())

    @cached_property
    def _directions(self) -> Floats:
        """A square root of the params' covariance: each column is an independent move of one standard error."""
        covariance = np.nan_to_num(self._of_params)
        sizes = np.sqrt(np.abs(covariance.diagonal()))
        safe = np.where(sizes > 0, sizes, 1.0)
        values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
        kept = values > 1e-12
        return sizes[:, None] * vectors[:, kept] * np.sqrt(values[kept])

    @cached_property
    def _coef_moves(self) -> Floats:
        moves = self.moves(lambda theta: self.problem.coefs(theta)[1])
        return np.array(moves).reshape(len(moves), len(self.given_params)).T

    def moves(self, function: Callable[[Floats], Floats]) -> list[Floats]:
        """How much a function of the parameter vector changes along each of the independent moves."""
        found = []
        for direction in self._directions.T:
            ends = {}
            for step in (_STEP, -_STEP, 0.0):
                theta = self.theta.copy()
                theta[self.positions] += step * direction
                try:
                    ends[step] = function(theta)
                except Inadmissible:
                    continue
                if len(ends) == 2:
                    break
            high, low = max(ends), min(ends)
            found.append((ends[high] - ends[low]) / ((high - low) or np.nan))
        return found
