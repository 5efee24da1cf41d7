"""Unknowns of low rank: two-term equations with large sparse coefficients."""
