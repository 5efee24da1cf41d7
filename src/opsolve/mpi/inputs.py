"""Reading a solve's arguments on all ranks together, so that bad input raises on all."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from pylops_mpi import MPILinearOperator

from .. import _shapes
from .._arrays import Array, DType, as_finite
from ..krylov.maps import as_map
from ..operators.base import Operator, typed
from ..problems.inputs import Inputs, read_structures, with_near, working_dtype
from ..problems.options import Options, Request, read_options
from . import arrays, foreign, slabs
from .algebra import OnRanks
from .operators import DistributedOperator
from .space import MPISpace
from .structures import SlabStructure, subspace


def read(request: Request, *, flat: bool) -> tuple[Inputs, Options]:
    """Check everything, and return this rank's share of the problem."""
    op = request.op
    ours = isinstance(op, DistributedOperator)
    # What pylops-mpi builds from other operators forgets their communicator, but arrays do not.
    holder = op if isinstance(op, OnRanks) or not hasattr(request.rhs, "base_comm") else request.rhs
    space = MPISpace(getattr(holder, "base_comm", MPI.COMM_WORLD))

    def check() -> Options:
        unsupported = {
            "op, an MPIStackedLinearOperator,": not isinstance(op, MPILinearOperator),
            "method='direct'": request.method == "direct",
            "standard_errors=True": request.standard_errors,
            "preconditioner": request.preconditioner is not None,
            "structure on a foreign operator": request.structure is not None and not ours,
        }
        for name in filter(unsupported.get, unsupported):
            raise ValueError(f"{name} is not supported on MPI; expected a solve without it")
        return read_options(request)

    options = space.together(check)
    space.agree(
        **options._replace(callback=None, progress=False)._asdict(),
        structure=repr(request.structure),
        near="absent" if request.near is None else "given",
        x0="absent" if request.x0 is None else "given",
    )
    wishes = space.comm.allgather(options.progress)
    progress = True if any(wishes) else wishes[0]
    inputs = _read_ours(space, request, flat) if ours else _read_foreign(space, request)
    return inputs, options._replace(progress=progress)


def _read_ours(space: MPISpace, request: Request, flat: bool) -> Inputs:
    op, shapes = request.op, request.op.input_shape
    local = slabs.local_shapes(space, shapes)
    rhs = arrays.read_piece(space, request.rhs, op.output_shape, "rhs")
    near, x0 = (
        None if value is None else arrays.read_piece(space, value, shapes, name, optional=True)
        for name, value in (("near", request.near), ("x0", request.x0))
    )
    structures = space.together(lambda: read_structures(request.structure, shapes))
    dtype = working_dtype([typed(op._local)], (rhs, near, x0), structures)
    space.agree(**{"the working dtype": dtype})
    parts = space.together(
        lambda: [
            SlabStructure(space, *pair, dtype)
            for pair in zip(structures, _shapes.parts(shapes), strict=True)
        ]
    )
    for fixed in filter(None, (part.fixed for part in parts)):
        space.agree(**{"the Fixed block's index": repr(fixed._where)})
        space.agree_closely("the Fixed block", as_finite(fixed._values, "values"))

    # The answer comes back in the slabs of x0 or near, so that it can be compared with them.
    like = request.near if request.x0 is None else request.x0
    layouts = [
        arrays.spans(part) if getattr(part, "ndim", 0) == 2 else None
        for part in (like if isinstance(like, tuple | list) else [like])
    ]
    return replace(
        _inputs(space, op._local, dtype, rhs, near, with_near(request.x0, x0, near, local)),
        subspace=subspace(space, parts, shapes, dtype) if any(structures) else None,
        present=partial(arrays.to_flat, space, shapes=shapes)
        if flat
        else partial(arrays.present, space, shapes=shapes, layouts=layouts),
        equations=_shapes.sizes(op._local.output_shape),
    )


def _read_foreign(space: MPISpace, request: Request) -> Inputs:
    m, n = request.op.shape
    given = foreign.read_vector(space, request.rhs, m, "rhs")
    vectors = [
        None if value is None else foreign.read_vector(space, value, n, name)
        for name, value in (("near", request.near), ("x0", request.x0))
    ]
    op, source, target, noise = foreign.localize(space, request.op, given)
    rhs = target.piece(given)
    near, x0 = (None if vector is None else source.piece(vector) for vector in vectors)
    dtype = working_dtype([typed(op)], (rhs, near, x0))
    return replace(_inputs(space, op, dtype, rhs, near, x0), present=source.array, noise=noise)


def _inputs(space: MPISpace, local: Operator, dtype: DType, rhs: Array, *priors: Any) -> Inputs:
    """Return those of an operator on this rank's pieces, given near and x0 as priors."""
    near, x0 = (v if v is None else v.astype(dtype, copy=False) for v in priors)
    return Inputs(
        L=as_map(local, space),
        rhs=rhs.astype(dtype, copy=False),
        columns=local.shape[1],
        dtype=dtype,
        near=near,
        x0=x0,
        subspace=None,
        present=np.asarray,
        magnitude=local._magnitude,
        trusted=local._magnitude is not None,
        noise=local._traits.noise,
    )
