"""Pictures of a solve and of a structure. They need Matplotlib: install the ``plot`` extra."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

try:
    import matplotlib.pyplot as plt
except ImportError as error:
    raise ImportError("opsolve.plotting needs Matplotlib; install opsolve's plot extra") from error
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import DTypeLike

from .krylov.space import SERIAL
from .solvers.result import History, Result
from .structures.base import Structure, as_structure

__all__ = ["plot_convergence", "plot_structure"]

_KINDS = {"free": "#56b4e9", "tied": "#009e73", "fixed": "#e69f00", "fixed at zero": "#eeeeee"}
_QUANTITIES = dict(zip(History._fields, ("residual norm", "optimality"), strict=True))


def plot_convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    quantity: str = "residual_norm",
    ax: Axes | None = None,
) -> Axes:
    """Draw the histories of one or several results, on a logarithmic scale.

    Parameters
    ----------
    results : Result, list of Result, or dict
        A dictionary's keys label the curves; otherwise the methods do.
    quantity : {"residual_norm", "optimality"}, optional
        What to draw. On an inconsistent equation only the optimality falls to zero.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from opsolve import lsqr
    >>> from opsolve.plotting import plot_convergence
    >>> plot_convergence({"LSQR": lsqr([[1, 2], [3, 4]], [1, 0])}).get_ylabel()
    'residual norm'
    """
    if quantity not in _QUANTITIES:
        raise ValueError(f"quantity is {quantity!r}; expected one of {list(_QUANTITIES)}")
    if isinstance(results, Mapping):
        curves = list(results.items())
    else:
        listed = results if isinstance(results, Sequence) else [results]
        curves = [(getattr(result, "method", ""), result) for result in listed]
    if not curves or not all(isinstance(result, Result) for _, result in curves):
        raise TypeError(
            "results holds something else; expected a Result, or a list or dict of them"
        )
    ax = ax or plt.subplots()[1]
    for label, result in curves:
        values = getattr(result.history, quantity)
        # Zero has no place on this scale, and a direct method has only one point.
        ax.plot(
            np.where(values > 0, values, np.nan), "o-" if len(values) == 1 else "-", label=label
        )
    ax.set(xlabel="iteration", ylabel=_QUANTITIES[quantity], yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.legend()
    return ax


def plot_structure(
    structure: Structure, shape: Any, *, dtype: DTypeLike = float, ax: Axes | None = None
) -> Axes:
    """Draw which entries of a matrix a structure leaves free, ties to others, or fixes.

    In a matrix of up to 16 rows and columns, entries that are tied together share a number.

    Parameters
    ----------
    structure : Structure
    shape : (int, int)
        The shape of the matrix.
    dtype : dtype, optional
        Its type, which matters for `~opsolve.Hermitian` and the like.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from opsolve import Banded, Symmetric
    >>> from opsolve.plotting import plot_structure
    >>> plot_structure(Symmetric() & Banded(1, 1), (5, 5)).get_title()
    '9 free parameters'
    """
    if as_structure(structure, "structure") is None:
        raise TypeError("structure is None; expected a structure, such as Symmetric()")
    basis, offset = structure.parametrize(shape, np.promote_types(dtype, float))
    if offset.ndim != 2:
        raise ValueError(f"shape is {offset.shape}; expected that of a matrix")
    # Projecting a random matrix on the set keeps a free entry, and erases a fixed one.
    X = SERIAL.random(offset.size, offset.dtype).reshape(offset.shape)
    P = basis.apply(basis.apply_adjoint(X))
    tolerance = 1e-13
    free = np.minimum(abs((P - X).real), abs((P - X).imag) if np.iscomplexobj(X) else 1) < tolerance
    kinds = np.select([abs(P) < tolerance, free], [2 + (offset == 0), 0], 1)

    ax = ax or plt.subplots(layout="constrained")[1]
    ax.imshow(
        kinds,
        cmap=ListedColormap(list(_KINDS.values())),
        vmin=-0.5,
        vmax=3.5,
        interpolation="nearest",
    )
    if max(offset.shape) <= 16:
        groups: dict[float, int] = {}
        for i, j in np.argwhere(kinds == 1):  # tied entries have the same size
            group = groups.setdefault(round(abs(P[i, j]), 11), len(groups) + 1)
            ax.text(j, i, str(group), ha="center", va="center", color="white", size="small")
    shown = [
        Patch(facecolor=c, edgecolor="gray", label=k)
        for i, (k, c) in enumerate(_KINDS.items())
        if i in kinds
    ]
    ax.legend(handles=shown, loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    ax.set(title=f"{basis.shape[1]} free parameters", xlabel="column", ylabel="row")
    return ax
