"""How a method says what it accepts, and what it would cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from ..forms.form import Form


class Goal(NamedTuple):
    """What a solve asks for beside least squares."""

    damp: bool = False
    radius: bool = False
    damping_rule: bool = False

    @property
    def is_damped(self) -> bool:
        """Whether an undamped solve is of no use."""
        return self.damp or self.damping_rule


class Offer(NamedTuple):
    """A method's answer to a form that it accepts."""

    name: str
    #: Of the whole solve, in the units of `forms.costs`.
    cost: float
    #: The numbers that it would store.
    memory: float
    #: Does the work. It may find that it has to decline after all, and return None; or that its
    #: cost is other than it thought, and return a new offer.
    build: Callable[[], Any]
    #: Why it would decline, for the log.
    proviso: str = "its factorisation failed"
    #: The cost of one step, if it is only a preconditioner.
    step: float = 0.0

    def carry_out(self) -> Any:
        """Do the work, however the offer is revised."""
        built = self.build()
        return built.carry_out() if isinstance(built, Offer) else built


Method: TypeAlias = Callable[[Form, Goal], Offer | None]
