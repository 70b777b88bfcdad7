"""The three likelihoods and their scores, each a signed sum of passes of the filter.

The diffuse likelihood of all rows, less that of the identities alone, is the diffuse likelihood given the identities.
log det X'X is minus twice that of a plain pass, in which no state has variance and every observation has 1.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple, cast

import numpy as np

from ssdsl.runtime.forward import COLLAPSE, INNOVATIONS, RESUME, TRAIL
from ssdsl.runtime.graphs import flags_at, reachable
from ssdsl.runtime.layout import Flags, Floats, Integers, Layout, Live, Values
from ssdsl.runtime.opening import ALWAYS, AMPLE, SEEN
from ssdsl.runtime.start import Start, Starter
from ssdsl.runtime.sweep import NOTHING, Sweep, count_present
from ssdsl.runtime.system import REMEMBERED, System, frozen, is_live, joined, pack, thawed
from ssdsl.runtime.tolerances import NUDGE
from ssdsl.runtime.triangle import null_directions

_LOG_2PI = math.log(2.0 * math.pi)


class Evaluation(NamedTuple):
    loglik: float
    scale: float  # the common factor of all variances; 1 unless concentrated
    squares: float  # the weighted sum of squared residuals, before that factor
    count: int  # type: ignore[assignment]  # the observations that -1/2 log(scale) multiplies
    score: Values | None


OUTSIDE = Evaluation(-math.inf, math.nan, math.nan, 0, None)


class Likelihood:
    """One of "marginal", "diffuse" and "profile", prepared for many evaluations."""

    def __init__(self, layout: Layout, data: Floats, live: Live, starts: Sequence[int], starter: Starter, kind: str):
        if kind not in ("marginal", "diffuse", "profile"):
            raise ValueError(f"unknown likelihood {kind!r}")
        self.layout, self.live, self.starts, self.kind, self.starter = layout, live, starts, kind, starter
        self.data = _trimmed(data)
        self.identities = identity_rows(layout, self.data)
        self.conditional = len(self.identities) > 0
        self.observations = np.where(layout.identities, np.nan, self.data) if self.conditional else self.data
        self.null_space_moves = self.conditional and design_moves(layout, live, used_rows(self.identities), True)
        self._determined: tuple[int, ...] | None = None if self.conditional else ()
        self._plans: dict[tuple[int, ...], _Plan] = {}

    def evaluate(self, values: Values, score: bool, concentrate: bool) -> Evaluation:
        start = self.starter.solve(values.constant)
        if start is None:
            return OUTSIDE
        near = self._nudged(values, start) if score and self.conditional else None
        if near is None:
            return self._evaluate(values, start, score, concentrate)
        result = self._evaluate(values, start, False, concentrate)
        start = self.starter.solve(near.constant)
        if start is None or result.loglik == -math.inf:
            return OUTSIDE
        slopes = self._evaluate(near, start, True, concentrate).score
        return OUTSIDE if slopes is None else result._replace(score=slopes)

    def _evaluate(self, values: Values, start: Start, score: bool, concentrate: bool) -> Evaluation:
        lifted = self._determined_coefs(values, start)
        if lifted is None:
            return OUTSIDE
        plan, wanted, amount = self._plan(lifted), TRAIL if score else 0, AMPLE
        joint = plan.joint.filter(values, start, wanted | COLLAPSE)
        if score and joint is not None and joint.exact:
            # An exact row's pull on the likelihood is seen only if the unknowns that it fixes have some variance.
            plan, amount = plan if self.kind == "profile" else self._plan(tuple(range(self.layout.coefs))), ALWAYS
            joint = plan.joint.filter(values, start, wanted | COLLAPSE, amount)
        if joint is None or joint.empty or joint.impossible:
            return OUTSIDE

        log_determinant, squares, count = joint[:3]
        passes, held = [(plan.joint, 1.0)], plan.held
        if self.conditional:
            alone = plan.alone_like_joint(values, start, amount) if joint.skipped else plan.alone
            totals = alone.filter(values, start, wanted | COLLAPSE, amount)
            if totals is None or totals.impossible:
                return OUTSIDE
            log_determinant, squares, count = (a - b for a, b in zip(joint[:3], totals[:3], strict=True))
            passes.append((alone, -1.0))
        if held:
            variances = plan.joint.triangle.D[1 : 1 + held].tolist()
            if not min(variances) > 0.0:
                return OUTSIDE
            log_determinant, count = log_determinant + sum(map(math.log, variances)), count + held
        log_determinant -= plan.design_term(values, start, wanted)

        scale = squares / count if concentrate and count else 1.0
        if not math.isfinite(log_determinant):
            return OUTSIDE
        if scale <= 0.0:  # a perfect fit
            return Evaluation(math.inf, 0.0, 0.0, int(count), _zeros_like(values) if score else None)
        loglik = -0.5 * (log_determinant + count * (_LOG_2PI + math.log(scale)) + squares / scale)
        slopes = self._score(values, start, plan, passes, scale) if score else None
        if slopes is not None and self.starter.is_live and not np.isfinite(slopes.constant).all():
            return OUTSIDE  # a root so near a multiple unit root that rounding cannot tell them apart
        return Evaluation(loglik, scale, squares, int(count), slopes)

    def _score(
        self, values: Values, start: Start, plan: _Plan, passes: list[tuple[Sweep, float]], scale: float
    ) -> Values:
        score = _zeros_like(values)
        of_start = _NO_START
        if self.starter.is_live:
            of_start = Start(np.zeros(start.mean.shape), np.zeros(start.covariance.shape))
        for sweep, sign in passes:
            sweep.add_score(values, plan.held, scale**-0.5, sign, score, of_start)
        if plan.design_moves:
            plan.design.add_score(values, 0, 0.0, -1.0, score, of_start)
        if self.starter.is_live:
            self.starter.add_score(of_start, score.constant)
        return score

    def _plan(self, lifted: tuple[int, ...]) -> _Plan:
        if lifted not in self._plans:
            self._plans[lifted] = _Plan(self, lifted)
        return self._plans[lifted]

    def _determined_coefs(self, values: Values, start: Start) -> tuple[int, ...] | None:
        """The coefs that identities determine once they have determined what starts they can."""
        if self._determined is None or self.null_space_moves:
            sweep = self._plan(()).identity_design
            if sweep.filter(values, start) is None:
                return None
            self._determined = tuple(np.flatnonzero(np.isfinite(sweep.triangle.D[1 : 1 + self.layout.coefs])).tolist())
        return self._determined

    @cached_property
    def _gauge(self) -> tuple[Sweep, Integers, Integers]:
        """An empty pass that finds the observations' scales, and the variances that identities see, by state."""
        layout, T, Q, Z = self.layout, self.layout.transition, self.layout.disturbance, self.layout.design
        sweep = Sweep(pack(layout, (), ()), self.data[:0])
        sweep.work.used[:] = used_rows(self.observations)
        seen = reachable(flags_at(Z.columns[used_rows(self.identities)[Z.rows]], layout.states), T.rows, T.columns)
        chosen = (Q.rows == Q.columns) & seen[Q.rows] & (Q.registers >= 0) & is_live(Q.registers, self.live)
        return sweep, Q.registers[chosen], Q.rows[chosen]

    def _nudged(self, values: Values, start: Start) -> Values | None:
        """The values with tiny variances raised as `NUDGE` says, or None if there are none."""
        sweep, registers, states = self._gauge
        if not len(registers) or sweep.filter(values, start) is None:
            return None
        precision = np.zeros(len(values.constant))
        np.maximum.at(precision, registers, sweep.work.scales[SEEN, states] * len(self.data) ** 2)
        raised = (precision > 0.0) & (values.constant * precision < NUDGE)
        if not raised.any():
            return None
        constant = values.constant.copy()
        constant[raised] = NUDGE / precision[raised]
        return Values(constant, values.varying)


_NO_START = Start(NOTHING, NOTHING)


class _Plan:
    """The passes, for one choice of the coefs that are carried as states and so integrated out like starts."""

    def __init__(self, owner: Likelihood, lifted: tuple[int, ...]) -> None:
        # Without a cycle, the memory of the passes is freed as soon as the fit is.
        self.owner, self.lifted = cast(Likelihood, weakref.proxy(owner)), lifted
        self.coefs = [k for k in range(owner.layout.coefs) if k not in lifted]
        self.held = len(self.coefs) if owner.kind == "profile" else 0
        self.joint = Sweep(self._pack(self.coefs, plain=False), owner.data)
        with_coefs = owner.kind == "marginal" or bool(lifted)
        self.design_moves = owner.kind != "diffuse" and design_moves(
            owner.layout, owner.live, used_rows(owner.observations), with_coefs
        )
        self._term = math.nan

    def _pack(self, coefs: Sequence[int], plain: bool) -> System:
        owner = self.owner
        return pack(owner.layout, coefs, owner.starts, lifted=self.lifted, live=owner.live, plain=plain)

    @cached_property
    def alone(self) -> Sweep:
        return Sweep(self.joint.system, self.owner.identities)

    @cached_property
    def identity_design(self) -> Sweep:
        return Sweep(self._pack(self.coefs, plain=True), self.owner.identities)

    @cached_property
    def design(self) -> Sweep:
        return Sweep(self._pack([] if self.held else self.coefs, plain=True), self.owner.observations)

    def alone_like_joint(self, values: Values, start: Start, amount: int) -> Sweep:
        """The identities without those that the joint pass skipped, so that the two passes' terms cancel."""
        probe = Sweep(self.joint.system, self.owner.data)
        probe.filter(values, start, INNOVATIONS, amount)
        identities = self.owner.identities
        return Sweep(probe.system, np.where(probe.record.output[1, : len(identities)] == 0.0, np.nan, identities))

    def design_term(self, values: Values, start: Start, wanted: int) -> float:
        """log det N'X'XN, or log det N'N for the diffuse likelihood, with N the identities' echelon null space."""
        if self.design_moves or self.owner.null_space_moves or math.isnan(self._term):
            self._term = self._new_design_term(values, start, wanted if self.design_moves else 0)
        return self._term

    def _new_design_term(self, values: Values, start: Start, wanted: int) -> float:
        owner = self.owner
        if owner.conditional and self.identity_design.filter(values, start) is None:
            return math.nan
        if owner.kind == "diffuse":
            if not owner.conditional:
                return 0.0
            triangular = np.linalg.qr(null_directions(self.identity_design.triangle).T, mode="r")
            return 2.0 * float(np.log(np.abs(np.diag(triangular))).sum())
        if owner.conditional:
            self._restrict_design()
            wanted |= RESUME
        totals = self.design.filter(values, start, wanted)
        return math.nan if totals is None or totals.empty else totals.log_determinant

    def _restrict_design(self) -> None:
        """Enter the identities' pivots in the plain pass as exact ones."""
        known, triangle = self.identity_design.triangle, self.design.triangle
        columns = np.flatnonzero(np.isin(self.identity_design.system.source, self.design.system.source))
        size, square = len(columns), np.ix_(columns, columns)
        triangle.R[:size, :size] = np.tril(known.R[square], -1)
        triangle.magnitudes[:size, :size] = np.maximum(
            np.tril(known.magnitudes[square], -1), triangle.R[:size, :size] ** 2
        )
        triangle.D[:] = np.where(np.isfinite(known.D[columns]), 0.0, np.inf)


def identity_rows(layout: Layout, data: Floats) -> Floats:
    """The data of the identities alone, up to the last period that has any."""
    return _trimmed(np.where(layout.identities, data, np.nan)) if np.count_nonzero(layout.identities) else data[:0]


def design_moves(layout: Layout, live: Live, rows: Flags, with_coefs: bool) -> bool:
    """Whether the way in which the unknowns enter these rows may depend on a live register."""
    return _design_moves(layout, frozen(live), rows.tobytes(), with_coefs)


@lru_cache(maxsize=REMEMBERED)
def _design_moves(layout: Layout, flags: tuple[bytes, bytes], used: bytes, with_coefs: bool) -> bool:
    live, rows = thawed(flags), np.frombuffer(used, bool)
    past, T, Z, X = layout.past, layout.transition, layout.design, layout.regression
    forcing = joined(layout.forcing, *past.forcing)
    forced = (forcing.columns > 0) & with_coefs
    live_forcing = forced & is_live(forcing.registers, live)
    dynamics = joined(T, past.transition)
    live_dynamics, live_design = is_live(dynamics.registers, live), is_live(Z.registers, live) & rows[Z.rows]
    if with_coefs and (is_live(X.registers, live) & (X.columns > 0) & rows[X.rows]).any():
        return True
    if not (live_forcing.any() or live_dynamics.any() or live_design.any()):
        return False
    origins = flags_at(np.concatenate([past.pivots, forcing.rows[forced]]), layout.states)
    touched = reachable(origins, dynamics.columns, dynamics.rows)
    changed = np.concatenate([dynamics.rows[live_dynamics & touched[dynamics.columns]], forcing.rows[live_forcing]])
    moved = reachable(flags_at(changed, layout.states), dynamics.columns, dynamics.rows)
    return bool((live_design & touched[Z.columns]).any() or (moved[Z.columns] & rows[Z.rows]).any())


def _zeros_like(values: Values) -> Values:
    return Values(np.zeros(len(values.constant)), np.zeros(values.varying.shape))


def used_rows(data: Floats) -> Flags:
    return count_present(data) > 0


def _trimmed(data: Floats) -> Floats:
    if len(data) and np.count_nonzero(data[-1] == data[-1]):
        return data
    present = np.flatnonzero((data == data).any(axis=1))
    return data[: present[-1] + 1 if len(present) else 0]
