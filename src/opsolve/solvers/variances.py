"""Three ways to the inverse of a normal operator KᴴK, and to the variances that it gives.

They work on real numbers. If K has a null space, each gives some generalised inverse. All of those
agree on what the data determine.
"""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from .._arrays import Array, Function, Pair, from_reals, quotients, to_reals
from .._memory import fits
from .._shapes import Shape
from ..forms import costs
from ..forms.balancing import exact_reciprocals
from ..forms.form import Form
from ..forms.sizes import absolute, of_matrix
from ..forms.splitting import independent_axes
from ..inverses import fronts
from ..inverses.base import BreakdownError, Factorization
from ..krylov.budget import Budget
from ..krylov.maps import as_map
from ..krylov.space import SERIAL, norm
from ..methods import separable
from ..operators.base import Operator
from ..operators.composite import total
from ..operators.factors import Dense, Factor, from_matrix
from ..operators.kronecker import Stages
from ..problems.reals import Reals, scaled
from .planner import Planner
from .workspace import Workspace

#: The most that they may cost, which is about a minute.
BUDGET = 6e11
#: The QR factorisation keeps the most digits. So it goes first if it costs less than this, or less
#: than this many times another way.
_CHEAP, _PREFERRED = 1e9, 5
#: Beside unit columns, a ridge of eps to this power hides the data's rounding errors. The solves
#: add errors of (eps / ridge)², so it is at least the second figure. One for a regular matrix only
#: has to be there.
_RIDGE, _LEAST_RIDGE, _NO_RIDGE = 0.75, 4e-10, 1e-40
#: The most entries in a stack of vectors.
_STACK = 2**22


class UnaffordableError(ValueError):
    """The variances would take too long."""


def afford(products: float, cost: float) -> None:
    """Refuse if this many products, each of this cost, are too much."""
    if products * cost > BUDGET:
        raise UnaffordableError(
            f"the standard errors would take {products:,.0f} solves; expected a smaller problem, "
            "or fewer entries. Estimate them from the scatter of about 30 solves with simulated "
            "noise"
        )


class Quantity:
    """A linear function of the unknowns, in real numbers."""

    def __init__(self, reals: Reals, op: Operator) -> None:
        self._reals, self.op = reals, op
        self.is_complex = reals.has_complex_data or op.dtype.kind == "c"
        self.map = reals.map(as_map(op), self.is_complex)
        self.height = op.shape[0] * (1 + self.is_complex)

    @cached_property
    def form(self) -> Form | None:
        """The function's form, unless it turns a real problem complex."""
        if self.is_complex != self._reals.has_complex_data:
            return None
        return Workspace().form(self._reals.problem.inputs.stacked([self.op]))

    def rows(self, numbers: Array) -> Iterator[Pair]:
        """Yield these rows of its matrix in stacks, each with their numbers."""
        count = max(_STACK // max(self.height, self.op.shape[1]), 1)
        for some in np.split(numbers, range(count, len(numbers), count)) if len(numbers) else ():
            unit_vectors = np.zeros((len(some), self.height))
            unit_vectors[np.arange(len(some)), some] = 1
            yield some, self.map.adjoint(unit_vectors)

    def by_entry(self, v: Array) -> Array:
        """Add up the two parts of each complex entry."""
        return v[::2] + v[1::2] if self.is_complex else v


class Variances(ABC):
    """A generalised inverse of KᴴK, and the variances that follow from its products."""

    #: The cost of `apply`, for each row.
    cost: float

    def __init__(self, reals: Reals) -> None:
        self._reals, self._problem = reals, reals.problem

    @abstractmethod
    def apply(self, G: Array) -> Array:
        """Apply the inverse to each row."""

    @abstractmethod
    def null_parts(self, G: Array) -> Pair:
        """Give random rows sizes that suit the columns. Return them, and their null parts."""

    def of(self, T: Quantity) -> Array:
        """Return the variance of each entry. A complex one counts both its parts."""
        return T.by_entry(self._by_products(T, np.full(T.height, np.nan)))

    def within_blocks(self, T: Quantity) -> Array:
        """Do the same for a quantity that joins no independent blocks of K, such as X or L X."""
        return self.of(T)

    def trace(self, L: Quantity) -> float:
        """Return the trace of L (KᴴK)⁻¹ Lᴴ, where L is the first rows of K."""
        return float(self.within_blocks(L).sum())

    def _by_products(self, T: Quantity, found: Array) -> Array:
        """Fill in those that are NaN, with one product each."""
        missing = np.flatnonzero(np.isnan(found))
        afford(len(missing), self.cost + costs.PASS * T.height)
        for numbers, rows in T.rows(missing):
            found[numbers] = (rows * self.apply(rows)).sum(axis=1)
        return found


def _column_sizes(reals: Reals) -> Array:
    """Return the columns' sizes before any cancellation, so that rounding errors stay small."""
    return np.repeat(reals.problem.scales.columns.astype(float), 1 + reals.is_complex)


class _AllFixed(Variances):
    """A structure that fixes every entry leaves no coordinate, and no variance."""

    cost = 0.0

    def apply(self, G: Array) -> Array:
        return G

    def null_parts(self, G: Array) -> Pair:
        return G, G

    def of(self, T: Quantity) -> Array:
        return np.zeros(T.op.shape[0])


class _ByFronts(Variances):
    """The QR factorisation of the assembled matrix."""

    def __init__(self, reals: Reals, M: object, plan: fronts.Fronts, is_regular: bool) -> None:
        super().__init__(reals)
        lengths = of_matrix(absolute(M)).columns(None)
        self._scaling = exact_reciprocals(np.maximum(lengths, _column_sizes(reals)))
        self._ridge = _NO_RIDGE if is_regular else max(reals.problem.eps**_RIDGE, _LEAST_RIDGE)
        self._factor = fronts.FrontalQR(scaled(M, None, self._scaling), plan, self._ridge)
        self.cost, self._whole_cost = 4 * plan.memory + costs.PASS * 10 * reals.length, plan.cost

    def apply(self, G: Array) -> Array:
        return self._scaling * self._factor.normal(self._scaling * G)

    def null_parts(self, G: Array) -> Pair:
        once = self._ridge**2 * self._factor.normal(G)
        return self._scaling * G, self._scaling * self._ridge**2 * self._factor.normal(once)

    def of(self, T: Quantity) -> Array:
        found = np.full(T.height, np.nan)
        if T.form is not None:
            source = self._reals.source(T.form, T.map, T.height, [])
            if source.cost + self._whole_cost < T.height * self.cost:
                M = self._reals.matrix(source, T.height)
                found = self._factor.variances(scaled(M, None, self._scaling))
        return T.by_entry(self._by_products(T, found))


class _AlongAxes(Variances):
    """W diag(weights) Wᴴ, where W has one factor for each axis."""

    def __init__(self, reals: Reals, dims: Shape, found: separable.Separated) -> None:
        super().__init__(reals)
        self._dims, self._bases, self._W = dims, found.bases, Stages(found.bases)
        self._first, squares = found.squares[0], sum(found.squares[1:], found.squares[0])
        self._weights = quotients(1, squares)
        self._parts, self.cost = 1 + reals.is_complex, 2 * costs.rotation(dims)
        self.is_regular = bool(squares.all())

    def _through(self, weights: Array, G: Array) -> Array:
        is_complex = self._reals.is_complex
        return to_reals(self._W.run(weights * self._W.H.run(from_reals(G, is_complex))), is_complex)

    def apply(self, G: Array) -> Array:
        return self._through(self._weights, G)

    def null_parts(self, G: Array) -> Pair:
        return G, self._through(self._weights == 0, G)

    def of(self, T: Quantity) -> Array:
        terms = T.form.plain_terms if T.form and separable.is_plain(T.form) else []
        if len(terms) != 1 or (term := terms[0].on(self._dims)).dims != self._dims:
            return super().of(T)
        squares = Stages(list(map(_squares, term.factors, self._bases)), abs(term.scale) ** 2)
        return self._parts * squares.run(self._weights)

    def trace(self, L: Quantity) -> float:
        return self._parts * float(self._first @ self._weights)


def _squares(F: Factor, W: Factor) -> Factor:
    """Return |F W|², entry by entry."""
    if W.is_identity:
        return F if F.is_identity else from_matrix(absolute(F.sparse()).power(2))
    return Dense(abs(F.left(W.dense())) ** 2)


class _ByProducts(Variances):
    """An exact inverse from the planner. Independent entries share a product with it."""

    def __init__(self, reals: Reals, form: Form, inverse: Factorization, cost: float) -> None:
        super().__init__(reals)
        self._form, self._inverse, self.cost = form, inverse, cost
        self._normal = inverse.normal(0.0)
        self._K = self._problem.reduce(self._problem.inputs.L, rounded=False)

    def is_right(self, is_regular: bool) -> bool:
        """Tell whether it knows the null space, or shows that there is none."""
        inverse, problem = self._inverse, self._problem
        if inverse.unique is not None:
            return inverse.unique or (inverse.solves and not is_regular)
        if problem.is_wide or problem.scales.has_zero_column:
            return False
        weights = problem.scales.columns
        z = problem.random(11) / weights.astype(float)
        back = self._normal(self._K.adjoint(self._K.forward(z)))
        return norm(weights * (back - z)) <= 0.01 * norm(weights * z)

    def apply(self, G: Array) -> Array:
        return self._each(self._normal, G)

    def null_parts(self, G: Array) -> Pair:
        def left(z: Array) -> Array:
            return z - self._inverse.solve(self._K.forward(z))

        G = G * exact_reciprocals(_column_sizes(self._reals))
        return G, self._each(left, self._each(left, G)) if self._inverse.unique is False else 0 * G

    def within_blocks(self, T: Quantity) -> Array:
        count, probes = _probes(self._reals, self._form)
        afford(count, self.cost)
        return T.by_entry(total(T.map.forward(u) * T.map.forward(self.apply(u)) for u in probes))

    def _each(self, function: Function, G: Array) -> Array:
        """Apply a function of the problem's z to each row."""
        is_complex = self._reals.is_complex
        return to_reals(np.apply_along_axis(function, -1, from_reals(G, is_complex)), is_complex)


def _probes(reals: Reals, form: Form) -> tuple[int, Iterator[Array]]:
    """Return a count, and as many vectors u with Σ u uᵀ = I within each independent slice."""
    if not (axes := independent_axes(form)):
        return reals.length, (np.eye(1, reals.length, k)[0] for k in range(reals.length))
    entries, dims = np.arange(reals.problem.inputs.columns), form.terms[0].dims
    places = entries if form.unknowns[0].basis else form.gather(entries, 1)
    slices = np.moveaxis(places.reshape(dims), axes, range(len(axes)))
    groups = slices.reshape(math.prod(dims[axis] for axis in axes), -1).T
    phases = (1.0, 1j) if reals.problem.inputs.dtype.kind == "c" else (1.0,)
    units = (np.bincount(group, minlength=len(entries)) for group in groups)
    return len(groups) * len(phases), (reals.restrict(p * unit) for unit in units for p in phases)


def cheapest(
    reals: Reals,
    pieces: Sequence[Operator],
    workspace: Workspace,
    is_regular: bool,
    most: float,
) -> Variances:
    """Return the best way for a problem whose operator is these pieces, one below another."""
    if not reals.length:
        return _AllFixed(reals)
    problem, form = reals.problem, workspace.form(reals.problem.inputs)

    def by_products() -> Variances | None:
        for inverse, cost in Planner(problem, workspace, Budget(SERIAL)).factorizations():
            if inverse.least_squares:
                with contextlib.suppress(BreakdownError):
                    if (found := _ByProducts(reals, form, inverse, cost)).is_right(is_regular):
                        return found
        return None

    cost = min(2 * _probes(reals, form)[0] * costs.step(form), BUDGET)
    ways: list[tuple[float, Callable[[], Variances | None]]] = [(cost, by_products)]

    forms = [Workspace().form(problem.inputs.stacked([op])) for op in pieces]
    if (
        (axes := separable.match(forms))
        and len(axes.dims) > 1
        and (is_regular or axes.is_orthonormal)
    ):

        def along_axes() -> Variances | None:
            found = _AlongAxes(reals, axes.dims, axes.build())
            return found if found.is_regular or not is_regular else None

        ways.append((axes.cost, along_axes))

    height = len(problem.b) * (1 + reals.has_complex_data)
    source = reals.source(form, reals.L, height, [])
    preferred_up_to = min(max(_CHEAP, _PREFERRED * min(cost for cost, _ in ways)), most)

    def by_fronts(most_cost: float) -> Variances | None:
        if source.cost > most_cost:
            return None
        plan = fronts.analyse(M := reals.matrix(source, height))
        is_affordable = plan.cost <= most_cost and fits(8 * plan.memory)
        return _ByFronts(reals, M, plan, is_regular) if is_affordable else None

    others = (build() for cost, build in sorted(ways, key=lambda way: way[0]) if cost <= most)
    if found := by_fronts(preferred_up_to) or next(filter(None, others), None) or by_fronts(most):
        return found
    raise UnaffordableError(
        "standard_errors=True was given, but no method can afford to factorise this problem; "
        "expected a smaller one"
    )
