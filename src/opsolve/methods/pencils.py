"""Square equations whose terms have at most two different factors on each axis.

Those two are a *pencil*. Sylvester's equation has the pencils (A, I) and (I, Bᵀ).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..forms.form import Form
from ..forms.terms import Term
from ..inverses.matrices import is_hermitian
from ..operators.factors import Dense, Factor, Scaling, Sparse


def pencils(terms: Sequence[Term]) -> list[list[Factor]]:
    """Return each axis's distinct factors, in the order of the terms."""
    found: list[list[Factor]] = [[] for _ in terms[0].factors]
    for term in terms:
        for pencil, F in zip(found, term.factors, strict=True):
            pencil += [] if place(pencil, F) is not None else [F]
    return found


def place(pencil: Sequence[Factor], F: Factor) -> int | None:
    """Return where a factor stands in a pencil."""
    for k, other in enumerate(pencil):
        if other is F or (other.is_identity and F.is_identity):
            return k
    return None


def square_terms(form: Form) -> list[Term]:
    """Return the terms, if the form is such an equation, with several terms on several axes."""
    terms = form.plain_terms
    if len(terms) < 2 or terms[0].dims != terms[0].dimsd or len(terms[0].dims) < 2:
        return []
    return terms if all(len(pencil) <= 2 for pencil in pencils(terms)) else []


def most_coefficients(terms: Sequence[Term]) -> int:
    """Return the largest number of factors on one axis that are no identities."""
    return max(sum(not F.is_identity for F in pencil) for pencil in pencils(terms))


def are_real(terms: Sequence[Term]) -> bool:
    """Tell whether all the scales and the factors are real."""
    return all(np.isrealobj(t.scale) and F.dtype.kind == "f" for t in terms for F in t.factors)


def has_hermitian_matrix(F: Factor) -> bool:
    """Tell whether a factor is stored, and Hermitian."""
    if isinstance(F, Sparse):
        return (F.matrix != F.matrix.conj().T).nnz == 0
    if isinstance(F, Scaling):
        return not F.entries.imag.any()
    return isinstance(F, Dense) and is_hermitian(F.matrix)
