"""Drawing one case. Each feature is drawn independently of the others, as far as they combine."""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm
from oracle import flat, matrix, random

import opsolve as ops

from . import constraints, families
from .constraints import RELATIONS, Condition
from .coordinates import Coordinates
from .source import Factors

RULES = ["Discrepancy", "GCV", "LCurve"]


class Case(NamedTuple):
    """A problem, in functions that take either arrays or expressions."""

    family: str
    dtype: np.dtype
    shapes: list
    #: From the list of unknowns to the list of left sides.
    sides: Any
    rhs: list
    #: For each unknown, its structure and the same as equations f(X) = 0.
    structures: list
    conditions: list = ()
    #: ``near`` and ``x0`` are lists, with an array for each unknown.
    keywords: Any = ()
    #: A point that meets the constraints, or None if nothing does.
    inside: list | None = None
    #: For each entry of the unknowns, the number of its problem in a batch.
    members: np.ndarray | None = None
    storage: str = "dense"
    features: frozenset = frozenset()
    inputs: list = ()
    #: From the list of unknowns to the terms of the penalty.
    penalty: Any = None
    #: For each right side, the mask of what is missing.
    holes: list = ()

    def solve(self, *, is_prepared=False, **keywords):
        """Return the result, and the dense value of each unknown."""
        unknowns = [
            ops.Unknown(shape, structure, self.storage if len(shape) == 2 else "dense")
            for shape, (structure, _) in zip(self.shapes, self.structures, strict=True)
        ]
        sides = self.sides(unknowns)
        if "opaque" in self.features:
            sides = [hidden(side, self.dtype) for side in sides]
        rounded = functools.partial(in_precision, dtype=self.dtype)
        stated = [RELATIONS[r](f(unknowns), rounded(bound)) for f, r, bound in self.conditions]
        keywords = dict(self.keywords) | keywords
        for key in keywords.keys() & {"near", "x0"}:
            keywords[key] = dict(zip(unknowns, keywords[key], strict=True))
        if is_prepared:
            result, stated = self._prepared(unknowns, sides, keywords)
        else:
            rhs = list(map(np.ma.masked_array, self.rhs, self.holes)) or self.rhs
            equations = [side == C for side, C in zip(sides, rhs, strict=True)]
            penalty = self.penalty and self.penalty(unknowns)
            result = ops.solve(equations, subject_to=stated, penalty=penalty, **keywords)
        values = Values(dense(result[X]) for X in unknowns)
        values.unknowns = unknowns
        values.duals = [dense(result.dual(each)) for each in stated] if result.converged else []
        return result, values

    def _prepared(self, unknowns, sides, keywords):
        """State the data as parameters, and solve for others first."""
        values = {}

        def later(value):
            values[parameter := ops.Parameter(np.shape(value))] = value
            return parameter

        stated = [
            RELATIONS[r](f(unknowns), later(in_precision(bound, self.dtype)))
            for f, r, bound in self.conditions
        ]
        for key in keywords.keys() & {"near", "damp", "radius"}:
            given = keywords[key]
            if key == "near" or np.isscalar(given):
                keywords[key] = (
                    {X: later(given[X]) for X in given} if key == "near" else later(given)
                )
        data = list(map(later, self.rhs))
        solver = ops.prepare(list(map(RELATIONS["=="], sides, data)), subject_to=stated, **keywords)
        with warnings.catch_warnings(action="ignore"):
            solver(values | {C: np.flip(values[C]) for C in data})
        return solver(values), stated


class Values(list):
    """Those of the unknowns, with the multiplier of each constraint."""

    duals = unknowns = ()


def dense(value):
    return value.toarray() if hasattr(value, "toarray") else value


def in_precision(A, dtype):
    return np.asarray(A).astype(dtype if np.iscomplexobj(A) else dtype.char.lower())


def hidden(side, dtype):
    """Return the same expression, behind an operator that shows only its products."""
    op, unknowns = side.operator(), side.unknowns
    shapes = op.input_shape, op.output_shape
    opaque = ops.LinearMap(op.apply, op.apply_adjoint, *shapes, dtype, clinear=op.clinear)
    return opaque.apply(unknowns if len(unknowns) > 1 else unknowns[0])


def draw_form(s, seed, batch, storage):
    """Return the family's name, the shapes, the left sides, and the problem of each unknown."""
    if storage == "lowrank" or batch == "slices":
        make = families.stable if storage == "lowrank" else families.slices
    else:
        make = families.FAMILIES[seed % len(families.FAMILIES)]
    shapes, first = make(s)
    if batch != "parts":
        return make.__name__, shapes, lambda Xs: first(*Xs), [0] * len(shapes)
    more, second = s.pick(make, families.product, families.one_sided, families.lyapunov)(s)
    count = len(shapes)

    def sides(Xs):
        return first(*Xs[:count]) + second(*Xs[count:])

    return make.__name__, shapes + more, sides, [0] * count + [1] * len(more)


def draw_units(s, kind, shape, overall):
    """Return a number, or an array that is a product of one line for each axis."""
    reach = 2 if s.single else 4
    if kind == "scalars" or (kind == "lines" and not shape):
        return float(np.float32(s.decades(-reach, reach)))
    if kind != "lines":
        return overall
    lines = {n: 2.0 ** np.round(np.log2(s.decades(-reach / 2, reach / 2, n))) for n in shape}
    return s.given(functools.reduce(np.multiply.outer, [lines[n] for n in shape]))


def times(units, values):
    return [V if np.all(u == 1) else u * V for u, V in zip(units, values, strict=True)]


def draw_structures(s, shapes, storage, batch, planted):
    """Return them, with any fixed entries at the values that the planted point has within them."""
    if storage == "lowrank" or (storage == "dense" and s.chance(0.45)):
        return [(None, [])] * len(shapes)
    found = []
    for shape, X in zip(shapes, planted, strict=True):
        structure = families.structure(s, shape, storage == "sparse")
        if batch == "slices":  # ties would join the rows
            mask = s.rng.random(shape) < 0.8
            mask[:, 0] = True
            structure = ops.Pattern(mask), [lambda X, mask=mask: X[~mask]]
        if len(shape) == 2 and min(shape) > 2 and s.chance(0.25):
            at = np.array([0, 1]), np.array([2, 1])
            nearest = Coordinates([shape], [structure], s.complex).nearest([X])[0]
            values = s.given(np.where(abs(nearest[at]) > 1e-12 * norm(nearest), nearest[at], 0))
            if (nearest[at].size and not structure[0]) or abs(abs(values[0]) - abs(values[1])) > 0:
                pins = ops.Fixed(at, values), [lambda X, at=at, values=values: X[at] - values]
                structure = families.joined(structure, pins)
        found.append(structure)
    return found


def draw_keywords(s, case, noise, gain, kind):
    """``gain`` is about ‖L‖, and ``noise`` the norm of what was added to the right side."""
    keywords, inside = {}, case.inside

    def point():
        return [s.given(X * random(s.rng, X.shape, s.dtype)) for X in inside]

    if s.chance(0.25):
        keywords["near"] = point()
    damping = s.pick(*["none"] * 6, "damp", "damp", "damp", *RULES)
    if damping == "damp" or (damping in RULES and kind):
        keywords["damp"] = gain * 10 ** (-s.digits(7))
    elif damping == "Discrepancy":
        keywords["damp"] = ops.Discrepancy(noise or 0.1 * norm(flat(case.rhs).astype(complex)))
    elif damping in RULES:
        keywords["damp"] = getattr(ops, damping)()
    is_by_rule = damping in RULES and not kind
    if s.chance(0.2):
        near = flat(keywords.get("near", 0))
        factor = (
            s.pick(1.1, 2, 1e4)
            if kind or any(f for f, _ in case.structures)
            else s.pick(0.3, 0.9, 1e4)
        )
        keywords["radius"] = factor * norm(flat(inside) - near) or 1.0
    elif s.chance(0.2) and not is_by_rule:
        keywords["x0"] = point()
    elif s.chance(0.1) and not (is_by_rule or kind or any(f for f, _ in case.structures)):
        order = len(flat(inside))
        keywords["preconditioner"] = matrix(s.rng, order, order, s.dtype)
    if s.chance(0.06):
        keywords["rtol"] = s.pick(0, 0, 1e-3)
    return keywords


def draw_conditions(s, kind, case, units, batch):
    """Constrain the unknowns in their natural units, and give each constraint a unit of its own."""
    j, natural = s.integer(0, len(case.shapes) - 1), times(units, case.inside)
    if kind == "against structure":
        equations, coordinates = case.structures[j][1], Coordinates.of(case)
        if any(np.size(f(case.inside[j])) for f in equations):
            is_pinned = coordinates.pinned()[j]
            return [constraints.against_structure(s, j, case.inside, equations, is_pinned)], False
        kind = "conflict"
    found = []
    for f, relation, bound in constraints.draw(s, kind, j, natural, batch == "slices"):
        c = draw_units(s, "scalars", (), 1) if "units" in case.features else 1
        found.append(
            Condition(
                lambda Xs, f=f, c=c: times([c], [f(times(units, Xs))])[0], relation, c * bound
            )
        )
    return found, kind != "conflict"


def with_a_spike(s, sides, typical):
    """Change one entry of the operator, so that it is only nearly of its kind."""
    first, k = np.asarray(sides(typical)[0]), s.integer(0, typical[0].size - 1)
    spike = np.zeros(first.shape)
    spike.flat[k % first.size] = abs(first.flat[k % first.size] / typical[0].flat[k])
    spike = s.given(s.pick(1, 1e-3, 1e-6) * spike)

    def spiked(Xs):
        head, *rest = sides(Xs)
        return [head + spike * Xs[0].ravel()[k], *rest]

    return spiked


def draw(seed, make=None):
    """Draw a problem of any family, or of one that is given and has its own structure."""
    s = Factors((seed, 1))
    storage = s.pick(*["dense"] * 20, *["sparse"] * 3, "lowrank")
    batch = s.pick(*[None] * 6, "parts", "slices") if storage != "lowrank" else None
    if make:
        storage, batch, (shapes, own_sides, structure) = "dense", None, make(s)
        family, owners, natural_sides = make.__name__, [0] * len(shapes), lambda Xs: own_sides(*Xs)
    else:
        family, shapes, natural_sides, owners = draw_form(s, seed, batch, storage)
    scaling = s.pick(None, None, None, "scalars", "lines", "overall")
    scaling = "overall" if scaling and storage == "lowrank" else scaling
    reach = 7 if s.single else 50
    gain, size = (
        2.0 ** round(3.3 * reach * s.rng.uniform(-1, 1)) if scaling == "overall" else 1
        for _ in range(2)
    )
    units = [draw_units(s, scaling, shape, gain) for shape in shapes]
    zeros = natural_sides([np.zeros(shape) for shape in shapes])
    weights = [
        draw_units(s, scaling if s.chance(0.5) else None, np.shape(side), 1) for side in zeros
    ]

    def sides(Xs):
        return times(weights, natural_sides(times(units, Xs)))

    # The problems of a batch differ in size.
    labels = [np.full(shape, owner) for shape, owner in zip(shapes, owners, strict=True)]
    labels = [np.indices(shapes[0])[0]] if batch == "slices" else labels
    sizes = size * s.decades(-4 if s.single else -9, 0, 6) ** bool(batch)

    def typical():
        return [
            sizes[k] * random(s.rng, k.shape, s.dtype) / u
            for k, u in zip(labels, units, strict=True)
        ]

    planted = typical()
    structures = (
        [structure] * len(shapes) if make else draw_structures(s, shapes, storage, batch, planted)
    )
    inside = Coordinates(shapes, structures, s.complex).nearest(planted)
    kind = s.pick(*[None] * 14, "equalities", "equalities", "bounds", *constraints.KINDS)
    kind = kind if storage != "lowrank" and len(flat(inside)) <= 110 else None
    kind = "bounds" if kind == "cones" and storage == "sparse" else kind
    level = 0 if kind == "vertex" else s.pick(0, 1e-6, 1e-2, 1, 1)
    signals = sides(inside if kind == "vertex" or s.chance(0.5) else typical())
    spreads = np.hypot.reduce([flat(list(map(abs, sides(typical())))) for _ in range(3)]) / 2
    noises = np.split(
        level * spreads * random(s.rng, len(spreads), s.dtype),
        np.cumsum([np.size(C) for C in signals]),
    )
    rhs = [
        s.given(C + N.reshape(np.shape(C))).astype(s.dtype)
        for C, N in zip(signals, noises, strict=False)
    ]
    if storage == "lowrank":
        U, V = s.given(size * s.array(shapes[0][0], 2)), s.array(2, shapes[0][1])
        rhs = [
            ops.LowRank(
                U.astype(s.dtype),
                U.conj().T / size if V.shape == U.T.shape and s.chance(0.6) else V,
            )
        ]
    features = {
        s.conditioning,
        "single" if s.single else "double",
        "complex" if s.complex else "real",
        "deficient" * (s.is_deficient and s.conditioning != "blur"),
        "units" * bool(scaling),
        "batch" * bool(batch),
        "structure" * any(structure for structure, _ in structures),
        "opaque" * (storage == "dense" and s.chance(0.08)),
        storage * (storage != "dense"),
    }
    case = Case(
        family,
        s.dtype,
        shapes,
        sides,
        rhs,
        structures,
        inside=inside,
        members=flat(labels),
        storage=storage,
        features=features,
    )
    gain = norm(flat(sides(planted))) / norm(flat(planted))
    keywords = (
        {} if storage == "lowrank" else draw_keywords(s, case, norm(flat(noises)), gain, kind)
    )
    conditions, is_feasible = draw_conditions(s, kind, case, units, batch) if kind else ([], True)
    features |= {kind, *keywords} - {"damp"}
    if "damp" in keywords:
        features.add("damp" if np.isscalar(keywords["damp"]) else type(keywords["damp"]).__name__)
    if "opaque" in features and seed % 3 == 0 and not batch:
        features.add("near miss")
        case = case._replace(sides=with_a_spike(s, sides, planted))
    return case._replace(
        conditions=conditions,
        keywords=keywords,
        inside=inside if is_feasible else None,
        features=frozenset(filter(None, features)),
        inputs=[*s.inputs, *(C for C in rhs if isinstance(C, np.ndarray))],
    )
