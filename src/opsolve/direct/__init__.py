"""Factorisations. Each file turns one kind of operator into a `Factorization`, or declines."""
