"""One basis for each axis of an unknown, which makes several normal operators diagonal at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .. import _shapes
from .._arrays import Array
from .._shapes import Shape
from ..forms import costs
from ..forms.form import Form
from ..forms.normal_operator import normal_operator
from ..operators.composite import total
from ..operators.factors import Factor, Identity, Scaling
from . import fast_diagonalisation
from .transforms import with_transforms


class Separated(NamedTuple):
    """With W the Kronecker product of the bases, each L W has orthogonal columns."""

    bases: list[Factor]
    #: For each L, their squared lengths.
    squares: list[Array]


class Separable(NamedTuple):
    """The cost of finding such bases, and the function that does."""

    cost: float
    dims: Shape
    #: Whether W comes from SVDs. Only then does a length of zero show a null space.
    is_orthonormal: bool
    build: Callable[[], Separated]


def match(forms: Sequence[Form]) -> Separable | None:
    """Accept forms in one free unknown, if each axis has a transform or two factors at most."""
    if not all(map(is_plain, forms)):
        return None
    normals = list(filter(None, (normal_operator(form, 0) for form in forms)))
    if len(normals) < len(forms) or not all(each.is_sum_of_squares for each in normals):
        return None
    dims = max((each.dims for each in normals), key=len)
    groups = [[term.on(dims)] for each in normals for (term,) in each.groups]
    joint = normals[0]._replace(dims=dims, groups=groups)
    if any(term.dims != dims for (term,) in groups):
        return None
    if not (is_orthonormal := joint.has_orthonormal_basis):
        joint = with_transforms(forms[0].of_factors, joint)
    if not joint.has_common_basis:
        return None
    cost = sum(
        n * (2 * F.cost + costs.SVD * n * max(n, F.shape[0]))
        for axis, n in enumerate(dims)
        for F in joint.factors(axis)
        if not (isinstance(F, Identity | Scaling) or axis in joint.transforms)
    )

    def build() -> Separated:
        bases, pieces = fast_diagonalisation.diagonalize(forms[0], joint)
        places = _shapes.slices(len(each.groups) for each in normals)
        return Separated(bases, [total(pieces[at]).ravel() for at in places])

    return Separable(cost + 10 * costs.rotation(dims), dims, is_orthonormal, build)


def is_plain(form: Form) -> bool:
    """Tell whether a form is linear in one free unknown, whose entries it takes in their order."""
    if len(form.unknowns) != 1 or not (form.terms and form.is_free) or form.is_real_linear:
        return False
    return form.is_in_order
