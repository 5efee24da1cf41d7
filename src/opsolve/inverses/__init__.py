"""The one type that every method returns, its wrappers, and the factorisation of matrices."""
