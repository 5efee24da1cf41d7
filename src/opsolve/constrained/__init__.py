"""Constraints: exact equalities, bounds and definiteness, on top of the solvers."""
