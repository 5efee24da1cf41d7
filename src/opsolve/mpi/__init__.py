"""Operators on matrices that are spread over MPI ranks. They need the ``mpi`` extra.

The solvers of `opsolve` take them, and any other ``pylops_mpi.MPILinearOperator``.
"""

try:
    from .operators import DistributedMultiSandwich, DistributedSandwich
except ModuleNotFoundError as error:
    raise ImportError(f"opsolve.mpi needs {error.name}; install opsolve's mpi extra") from error

__all__ = ["DistributedMultiSandwich", "DistributedSandwich"]
