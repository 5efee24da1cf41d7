"""The blocks of a batch with constraints, and the constraints in their units."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .. import _shapes
from ..forms.balancing import WELL_SCALED
from ..forms.independent_blocks import IndependentBlocks
from ..forms.sizes import absolute
from ..solvers.batch import Units, may_be_a_batch, units_of
from .program import Program
from .rows import Constraint


def blocks_in(program: Program) -> IndependentBlocks | None:
    """Return the blocks that equations and constraints leave, if their sizes may matter."""
    problem = program.problem
    if not (may_be_a_batch(problem) and (blocks := program.workspace.blocks(problem.inputs))):
        return None
    # Constraints that zero meets can only join blocks, and like ones stay alike.
    if not (program.sets.excess(program.offset).any() or units_of(blocks, problem.b, WELL_SCALED)):
        return None
    blocks = program.related("blocks").blocks(
        program.stacked([program.op, *(each.op for each in program.rows)])
    )
    return blocks and _joined_by_cones(blocks, program)


def units(program: Program, blocks: IndependentBlocks) -> Units | None:
    """Return the units that make the blocks alike, if they are not."""
    # A block is as large as its data, or as its distance from meeting its constraints.
    data = [
        abs(program.problem.b),
        *(rows.joined(own) for rows, own in program.parts(program.demands)),
    ]
    return units_of(blocks, np.concatenate(data), WELL_SCALED)


def _places(program: Program) -> list[slice]:
    return _shapes.slices([len(program.problem.b), *(r.op.shape[0] for r in program.rows)])[1:]


def _joined_by_cones(blocks: IndependentBlocks, program: Program) -> IndependentBlocks | None:
    """All the entries of a semidefinite matrix belong to one block."""
    cones = [
        blocks.rows[at].reshape(-1, math.prod(rows.shape[-2:]))
        for rows, at in zip(program.rows, _places(program), strict=True)
        if not rows.set.is_polyhedral
    ]
    if not cones:
        return blocks
    edges = np.hstack([np.reshape(np.broadcast_arrays(own, own[:, :1]), (2, -1)) for own in cones])
    graph = scipy.sparse.coo_array((np.ones(edges.shape[1]), edges), (blocks.number,) * 2)
    number, joined = connected_components(graph, directed=False)
    if number == 1:
        return None
    return IndependentBlocks(number, joined[blocks.rows], lambda: joined[blocks.columns()])


def constraints_in(units: Units, program: Program) -> Sequence[Constraint]:
    """Restate the constraints for the unknown in these units, and without its fixed entries."""
    subspace, found = program.problem.inputs.subspace, []
    for rows, at in zip(program.rows, _places(program), strict=True):
        given, factors = rows.constraint, units.rows[at]
        constant = given.constant
        if subspace and (offset := subspace.offset) is not None:
            constant = constant + given.op._forward(offset)
            given = given._replace(constant_sizes=factors * rows.magnitudes(absolute(offset)))
        given = given._replace(constant=(factors * constant).astype(given.constant.dtype))
        if rows.set.is_inequality:
            given = given._replace(lower=factors * given.lower, upper=factors * given.upper)
        found.append(given)
    return found
