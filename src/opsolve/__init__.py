"""Linear matrix equations in the least-squares sense.

The public names are those below, and those of `opsolve.testing`, `opsolve.plotting` and
`opsolve.mpi`. Every other module is private.
"""

from .equations.costs import huber, pinball, tv
from .equations.expression import Expression
from .equations.solve import solve
from .equations.unknown import Unknown
from .krylov.step import Status
from .operators.base import Operator
from .operators.block import MultiSandwich, block
from .operators.convert import as_real, asoperator
from .operators.entrywise import Hadamard, Transpose
from .operators.foreign import LinearMap
from .operators.kronecker import ModeProduct, Sandwich
from .operators.lowrank import LowRank
from .parameters.deferred import Parameter
from .parameters.prepare import prepare
from .problems.damping import GCV, Discrepancy, LCurve
from .solvers import matrix_methods as _matrix_methods  # noqa: F401 - it completes Operator
from .solvers.pseudoinverse import pinv
from .solvers.public import global_lsqr, gltr, lsqr, lstsq
from .solvers.result import AccuracyWarning, ConvergenceWarning, Result
from .structures.base import Structure
from .structures.fixed import Fixed
from .structures.patterns import Banded, Diagonal, Pattern
from .structures.reflexive import Reflexive
from .structures.submatrix import SymmetricSubmatrix
from .structures.symmetries import (
    Centrosymmetric,
    Circulant,
    Hankel,
    Hermitian,
    Persymmetric,
    Real,
    SkewHermitian,
    SkewSymmetric,
    Symmetric,
    Toeplitz,
)

__version__ = "0.4.0"

__all__ = [
    "GCV",
    "AccuracyWarning",
    "Banded",
    "Centrosymmetric",
    "Circulant",
    "ConvergenceWarning",
    "Diagonal",
    "Discrepancy",
    "Expression",
    "Fixed",
    "Hadamard",
    "Hankel",
    "Hermitian",
    "LCurve",
    "LinearMap",
    "LowRank",
    "ModeProduct",
    "MultiSandwich",
    "Operator",
    "Parameter",
    "Pattern",
    "Persymmetric",
    "Real",
    "Reflexive",
    "Result",
    "Sandwich",
    "SkewHermitian",
    "SkewSymmetric",
    "Status",
    "Structure",
    "Symmetric",
    "SymmetricSubmatrix",
    "Toeplitz",
    "Transpose",
    "Unknown",
    "as_real",
    "asoperator",
    "block",
    "global_lsqr",
    "gltr",
    "huber",
    "lsqr",
    "lstsq",
    "pinball",
    "pinv",
    "prepare",
    "solve",
    "tv",
]
