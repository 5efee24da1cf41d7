"""The types that the methods build, their wrappers, and the factorisation of matrices."""
