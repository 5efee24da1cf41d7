"""Equations written as on paper. This layer builds operators, and does no numerics."""

# These fill in the vocabulary of expressions.
from . import comparisons, contractions, costs, filters, functions, moving, sparse  # noqa: F401
