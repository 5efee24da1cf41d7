"""A symmetric X from A X B = C, on any number of ranks. No rank holds a whole dense matrix."""

import numpy as np
import scipy.sparse
from mpi4py import MPI
from pylops_mpi import DistributedArray

from opsolve import Symmetric, lstsq
from opsolve.mpi import DistributedSandwich

n, rank = 600, MPI.COMM_WORLD.rank


def from_formula(entry):
    """Build a matrix in row slabs: each rank computes only its own rows."""
    M = DistributedArray((n, n))
    first = sum(shape[0] for shape in M.local_shapes[:rank])
    i, j = np.indices(M.local_shape)
    M[:] = entry(first + i, j)
    return M


A = scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))  # on every rank
B = from_formula(lambda i, j: 0.3 ** abs(i - j))  # dense, so distributed
planted = from_formula(lambda i, j: np.cos(i / 50) * np.cos(j / 50))

op = DistributedSandwich(A, B)
result = lstsq(op, op.apply(planted), structure=Symmetric(), progress=True)

error = (result.x - planted).norm() / planted.norm()  # every rank takes part in this
assert result.converged and error < 1e-8
if rank == 0:
    print(result)
