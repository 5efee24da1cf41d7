"""Approximate inverses, one to a file. The solver iterates with them on the true operator."""
