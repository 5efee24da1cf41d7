"""What to write in place of a NumPy function or method that an expression does not have."""

_PRODUCT = "write the product with @"
_SUM = "write u @ X @ v with vectors of ones, or u @ x for a vector"
_DIAGONAL = "write X[range(n), range(n)]; a diagonal unknown is Unknown((n, n), Diagonal())"
_INDEX = "index it, as in X[::-1] or X[rows, columns]"
_STACK = "pass solve a list of equations, one for each part"
_PART = "write (X + X.conj()) / 2 or (X - X.conj()) / 2j; a real unknown has the structure Real()"

_RECIPES = {
    **dict.fromkeys(("dot", "inner", "multi_dot", "matmul"), _PRODUCT),
    **dict.fromkeys(("sum", "mean", "average"), _SUM),
    **dict.fromkeys(("diag", "diagonal"), _DIAGONAL),
    **dict.fromkeys(("flip", "flipud", "fliplr", "roll", "ravel", "flatten", "reshape"), _INDEX),
    **dict.fromkeys(("block", "concatenate", "hstack", "stack", "vstack"), _STACK),
    **dict.fromkeys(("real", "imag"), _PART),
    "trace": "write np.ones(n) @ X[range(n), range(n)]",
    "transpose": "write X.T",
    "norm": "to bound the norm, pass radius to solve",
}


def instead_of(name: str) -> str:
    """Return the end of a message about this function or method."""
    return _RECIPES.get(name, "for another linear map, build a LinearMap and call its apply(X)")
