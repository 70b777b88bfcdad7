"""What a fit needs of a model bound to its data, whichever way its numbers are computed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

from ssdsl.runtime.layout import Flags, Floats

if TYPE_CHECKING:
    from ssdsl.data.calendar import Calendar
    from ssdsl.estimate.information import Uncertainty
    from ssdsl.estimate.objective import Objective
    from ssdsl.estimate.search import Optimum
    from ssdsl.estimate.space import Space
    from ssdsl.problem.extract import Extract
    from ssdsl.problem.general import General


@dataclass(frozen=True, eq=False)
class Band:
    """Gaussian estimates, (periods, series), and for some columns the function that gives their own units."""

    centre: Floats
    spread: Floats
    outer: Mapping[int, Callable[[Floats], Floats]]
    slopes: Mapping[int, Floats]  # of `outer`, for the delta method


@dataclass(frozen=True, eq=False)
class Found:
    calendar: Calendar
    names: Sequence[str]
    band: Band
    extrapolated: Callable[[], Flags]
    skipped: int = 0  # leading periods that are not to be shown


class Innovations(NamedTuple):
    """One-step errors and their variances, (periods, observed columns); NaN where there is none."""

    names: Sequence[str]
    errors: Floats
    variances: Floats


class Route(Protocol):
    """`theta` is always the whole vector that `space` names."""

    likelihood: str
    calendar: Calendar
    space: Space
    extract: Extract
    notes: list[str]  # what was left out or decided, for the summary
    warnings: list[str]
    observations: int  # these two are set by `screen`
    unknowns: int  # starts and coefs

    @property
    def description(self) -> str:
        """The route's name, a colon, and a few words on its size."""

    @property
    def idle(self) -> list[str]:
        """The params and coefs on which nothing observed depends."""

    @property
    def coef_names(self) -> list[str]:
        """The reported quantities that are, or depend on, estimated coefs."""

    @property
    def objective(self) -> Objective: ...

    def screen(self) -> None:
        """Refuse what cannot be estimated. Called once, before anything else."""

    def maximise(self, start: Floats | None = None) -> Optimum: ...

    def uncertainty(self, optimum: Optimum) -> Uncertainty: ...

    def quantities(self, theta: Floats) -> dict[str, float]: ...

    def quantity_errors(self, theta: Floats, covariance: Callable[[], Floats]) -> Floats:
        """In the order of `quantities`; `covariance` gives that of `theta`."""

    def series(self, theta: Floats, kind: Literal["smoothed", "filtered"]) -> Found: ...

    def forecast(self, theta: Floats, steps: int, future: Sequence[object]) -> Found: ...

    def innovations(self, theta: Floats) -> Innovations: ...

    def general(self, theta: Floats) -> tuple[General, Floats]:
        """The same problem, screened, with all series in one state vector, and `theta` in its order.

        Raises a UserError if the model is too wide for that.
        """
