"""What has been computed from an operator, for later attempts and later solves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

from .._arrays import DType, real_dtype
from .._shapes import Shapes
from ..forms.form import Form, Memo, Whole, read_form
from ..forms.independent_blocks import IndependentBlocks, blocks_of
from ..forms.rewrites import rewrite
from ..inverses.base import Factorization, Inverse
from ..methods.candidates import Goal
from ..operators.base import Operator
from ..problems.inputs import Inputs
from ..problems.scales import OperatorScales
from ..recognition.explicit import Recogniser
from .schedule import Shortlist

T = TypeVar("T")


class Probed(NamedTuple):
    """Operators from outside, their explicit forms, and what is known of those."""

    recogniser: Recogniser
    given: list[Operator]
    found: list[Operator]
    workspace: Workspace


@dataclass
class Workspace:
    """What a solve or a prepared solver has computed. Nothing in it refers back to it."""

    #: The decompositions of single factors, which the forms of other operators may share.
    of_factors: Memo = field(default_factory=dict)
    forms: dict[tuple[Shapes, DType], Form] = field(default_factory=dict)
    shortlists: dict[tuple[Form, Goal], Shortlist] = field(default_factory=dict)
    #: The inverses that serve every goal, by the name of their candidate.
    inverses: dict[tuple[Form, str], Inverse] = field(default_factory=dict)
    #: The latest exact L⁺ that has given an answer, by the unknown's length and the dtype.
    last_used: dict[tuple[int, DType], Factorization] = field(default_factory=dict)
    known_scales: dict[Any, OperatorScales] = field(default_factory=dict)
    batches: dict[Form, IndependentBlocks | None] = field(default_factory=dict)
    probed: Probed | None = None
    #: Whether later solves will use it, and what is then kept of the problems that stem from it.
    is_persistent: bool = False
    derived: dict[Any, tuple[Any, Any]] = field(default_factory=dict)

    def cached(self, name: Any, key: Any, make: Callable[[], T]) -> T:
        """Return what ``make`` gives. The last of each name serves again while its key holds."""
        if not self.is_persistent:
            return make()
        if name not in self.derived or self.derived[name][0] != key:
            self.derived[name] = key, make()
        return self.derived[name][1]

    def related(self, name: Any, key: Any) -> Workspace:
        """Return the store of another operator, which shares factors with this one."""
        return self.cached(
            name, key, lambda: Workspace(self.of_factors, is_persistent=self.is_persistent)
        )

    def blocks(self, inputs: Inputs) -> IndependentBlocks | None:
        """Return the independent problems in the operator, if there are several."""
        if (form := self.form(inputs)) not in self.batches:
            self.batches[form] = blocks_of(form)
        return self.batches[form]

    def form(self, inputs: Inputs) -> Form:
        """Read the operator's form and rewrite it, unless that has been done."""
        op, structures, basis, bases = inputs.explicit
        dtype = inputs.rhs.dtype
        if op.dtype.kind == "f" and op.clinear and basis is None:  # complex data can share it
            dtype = real_dtype(dtype)
        key = op.input_shape, dtype
        if key not in self.forms:
            form = read_form(Whole(op, basis), structures, bases, dtype)
            self.forms[key] = rewrite(replace(form, noise=inputs.noise, of_factors=self.of_factors))
        return self.forms[key]
