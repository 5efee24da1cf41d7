"""What has been computed from an operator, for later attempts and later solves."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from .._arrays import DType, real_dtype
from .._shapes import Shapes
from ..forms.form import Form, Whole, read_form
from ..forms.members import Members, members_of
from ..forms.rewrites import rewrite
from ..inverses.base import Inverse
from ..methods.offers import Goal, Offer
from ..operators.base import Operator
from ..problems.inputs import Inputs
from ..problems.scales import Lines
from ..recognition.stand_in import Recogniser


@dataclass(eq=False)
class Entry:
    """An offer, and what has come of it."""

    offer: Offer
    inverse: Inverse | None = None
    has_declined: bool = False


@dataclass
class Offers:
    """Those for one form and one goal, from the first `asked` methods."""

    entries: list[Entry] = field(default_factory=list)
    asked: int = 0


class Sight(NamedTuple):
    """Operators from outside, their stand-ins, and what is known of those."""

    recogniser: Recogniser
    given: list[Operator]
    found: list[Operator]
    known: Known


@dataclass
class Known:
    """A solve owns one, or a prepared solver does. Nothing in it refers back to it."""

    #: The decompositions of single factors, which the forms of other operators may share.
    of_factors: dict[Any, Any] = field(default_factory=dict)
    forms: dict[tuple[Shapes, DType], Form] = field(default_factory=dict)
    offers: dict[tuple[Form, Goal], Offers] = field(default_factory=dict)
    #: The inverses that serve every goal, by the name of their offer.
    inverses: dict[tuple[Form, str], Inverse] = field(default_factory=dict)
    lines: dict[Any, Lines] = field(default_factory=dict)
    batches: dict[Form, Members | None] = field(default_factory=dict)
    sight: Sight | None = None

    def members(self, inputs: Inputs) -> Members | None:
        """Return the independent problems in the operator, if there are several."""
        if (form := self.form(inputs)) not in self.batches:
            self.batches[form] = members_of(form)
        return self.batches[form]

    def form(self, inputs: Inputs) -> Form:
        """Read the operator's form and rewrite it, unless that has been done."""
        assert inputs.explicit
        op, structures, basis, bases = inputs.explicit
        dtype = inputs.rhs.dtype
        if op.dtype.kind == "f" and op.clinear and basis is None:  # complex data can share it
            dtype = real_dtype(dtype)
        key = op.input_shape, dtype
        if key not in self.forms:
            form = read_form(Whole(op, basis), structures, bases, dtype)
            self.forms[key] = rewrite(replace(form, noise=inputs.noise, of_factors=self.of_factors))
        return self.forms[key]
