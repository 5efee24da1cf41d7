"""An operator's *explicit form*: the same map, with matrices in place of code from outside."""

from __future__ import annotations

import itertools
import math
from typing import Any

from .. import _shapes
from .._arrays import DType, double_dtype, epsilon
from .._shapes import Shapes
from ..operators.base import Operator
from ..operators.block import Block
from ..operators.composite import Adjoint, Product, Sum
from ..operators.convert import reshaped
from ..operators.factors import Factor, Implicit
from ..operators.foreign import Foreign
from ..operators.kronecker import Kronecker, as_factor, kronecker
from ..operators.reading import is_built_in
from . import classes, leaves
from .probe import Probe, TooCostlyError

#: A factor with at most this many columns is made dense where that helps, and needs no probe.
_SMALL_FACTOR = 500


class Recogniser:
    """Finds explicit forms, and remembers them, so that a larger budget only adds to those."""

    def __init__(self, working: DType) -> None:
        self._eps, self._max_products, self._deadline = epsilon(working), 0.0, math.inf
        #: Each piece of outside code, by its identity and its shapes, and what it has proved to be.
        self._found: dict[Any, tuple[Any, Operator]] = {}
        #: The least budget of products with which more could be found.
        self.wanted = math.inf

    def explicit_forms(
        self, operators: list[Operator], max_products: float, deadline: float = math.inf
    ) -> list[Operator]:
        """Return each operator's explicit form, or itself if nothing is recognised in time."""
        self._max_products, self._deadline, self.wanted = max_products, deadline, math.inf
        return [self._of(op, op.input_shape, op.output_shape) for op in operators]

    def _of(self, op: Operator, dims: Shapes, dimsd: Shapes) -> Operator:
        """Take the shapes of the enclosing operator, where they fit and its own are flat."""
        if op._ours:
            return op
        dims = _shaped(op.shape[1], op.input_shape, dims, dimsd)
        dimsd = _shaped(op.shape[0], op.output_shape, dimsd, dims)
        found = self._composite(op, dims, dimsd) if is_built_in(op) else None
        found = found or self._leaf(op, dims, dimsd)
        return found if found is op else reshaped(found, op.input_shape, op.output_shape)

    def _composite(self, op: Operator, dims: Shapes, dimsd: Shapes) -> Operator | None:
        """Rebuild a composite operator of ours from its operands' explicit forms."""
        if isinstance(op, Sum):
            terms = tuple((c, self._of(each, dims, dimsd)) for c, each in op._terms)
            return op if terms == op._terms else Sum(terms, dims, dimsd)
        if isinstance(op, Product):
            chain = tuple(self._of(each, dims, dimsd) for each in op._operands)
            return op if chain == op._operands else Product(chain, dims, dimsd)
        if isinstance(op, Block):
            cells = {at: self._of(each, dims, dimsd) for at, each in op._entries.items()}
            return op if cells == op._entries else Block(cells, dims, dimsd, widths=op._widths)
        if isinstance(op, Adjoint):
            found = self._of(op._original, dimsd, dims)
            return op if found is op._original else found._adjoint()
        if not isinstance(op, Kronecker):
            return None
        if len(op._factors) == 1 and isinstance(F := op._factors[0], Implicit):
            found = self._of(F.op, dims, dimsd)
            return op if found is F.op else found._scaled(op._scale)
        factors = tuple(map(self._factor, op._factors))
        return op if factors == op._factors else kronecker(factors, op._scale)

    def _factor(self, F: Factor) -> Factor:
        if not isinstance(F, Implicit) or F.shape[1] <= _SMALL_FACTOR:
            return F
        found = self._of(F.op, F.op.input_shape, F.op.output_shape)
        if found is F.op:
            return F
        while type(found) is Product and len(found._operands) == 1:
            found = found._operands[0]
        return as_factor(found, "a factor") or F

    def _leaf(self, op: Operator, dims: Shapes, dimsd: Shapes) -> Operator:
        key, wanted = (id(op._wrapped if isinstance(op, Foreign) else op), dims, dimsd), self.wanted
        if key not in self._found:
            self.wanted = math.inf
            found = self._recognised(op, dims, dimsd)
            is_final, self.wanted = self.wanted == math.inf, min(self.wanted, wanted)
            if not is_final:
                return found or op
            self._found[key] = op, found or op
        known, found = self._found[key]
        return op if found is known else found

    def _recognised(self, op: Operator, dims: Shapes, dimsd: Shapes) -> Operator | None:
        # Matrices would not have the errors of arithmetic that is coarser than the solve's.
        if not op.clinear or op._traits.noise > self._eps or not min(op.shape):
            return None
        eps = max(epsilon(op.dtype), op._traits.noise)
        given = double_dtype(op.dtype)
        flat = op.shape[1:], op.shape[:1]
        probe = Probe(op._forward, op._backward, *flat, given, eps, self._max_products)
        if isinstance(op, Foreign) and (composite := classes.decompose(op._wrapped)):
            found = self._of(composite, dims, dimsd)
            if not found._ours:
                is_gain = found is not composite or isinstance(found, Kronecker)
                return found if is_gain and leaves.is_confirmed(found, probe) else None
            if leaves.is_confirmed(found, probe):
                return found
        try:
            return leaves.recognised(probe.until(self._deadline), dims, dimsd, op.dtype)
        except TooCostlyError as error:
            self.wanted = min(self.wanted, error.products)
        return None


def _shaped(size: int, *candidates: Shapes) -> Shapes:
    """Return the first shape that has this many entries and is not flat, or else the flat one."""
    fitting = (each for each in candidates if _shapes.size(each) == size)
    return next(itertools.filterfalse(_shapes.is_flat, fitting), (size,))
