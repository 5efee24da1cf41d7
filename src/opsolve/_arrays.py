"""Reading the user's arrays and numbers. Every check of a value is here."""

from __future__ import annotations

import functools
import math
import numbers
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray
from scipy.sparse import issparse

from ._memory import check_room

Array: TypeAlias = NDArray[Any]
Pair: TypeAlias = tuple[Array, Array]
DType: TypeAlias = np.dtype[Any]
Function: TypeAlias = Callable[[Array], Array]
#: A function of one value of any kind.
Conversion: TypeAlias = Callable[[Any], Any]
#: From a user's value and its name to a checked array.
Read: TypeAlias = Callable[[Any, str], Array]

#: The eps of double precision, in which every factorisation is computed.
EPS = float(np.finfo(float).eps)
#: A number that keeps a divisor or the argument of a logarithm from zero, and changes nothing else.
TINY = 1e-300

_LAPACK_TYPES = frozenset(map(np.dtype, "fdFD"))
#: Shorter vectors than this are not worth compacting.
_LONG = 1000


def floating(dtype: DTypeLike, name: str = "dtype") -> DType:
    """Return the dtype to compute in: integers become float64, and float32 stays."""
    dtype = np.dtype(dtype)
    if dtype in _LAPACK_TYPES:
        return dtype
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.char in "efdFD":
        return np.promote_types(dtype.newbyteorder("="), np.float32)
    raise TypeError(
        f"{name} has dtype {dtype}; expected real or complex numbers of at most double precision"
    )


@functools.cache
def epsilon(dtype: DTypeLike) -> float:
    """Return the spacing of the floating-point numbers at 1."""
    return float(np.finfo(real_dtype(dtype)).eps)


def real_dtype(dtype: DTypeLike) -> DType:
    """Return the real dtype of the same precision."""
    return np.dtype(np.dtype(dtype).char.lower())


def double_dtype(dtype: DTypeLike) -> DType:
    """Return the dtype of the same kind in double precision."""
    return np.promote_types(dtype, float)


def has_holes(value: Any) -> bool:
    """Tell whether ``value`` is a masked array, or has one in its tuples and lists."""
    if type(value) not in (tuple, list):
        return isinstance(value, np.ma.MaskedArray)
    is_flat = set(map(type, value)) <= {int, float, complex, np.float64}
    return not is_flat and any(map(has_holes, value))


def as_masked(value: Any) -> Any:
    """Stack nested lists into one masked array. NumPy's own conversions drop the masks."""
    is_nested = type(value) in (tuple, list) and has_holes(value)
    return np.ma.stack(list(map(as_masked, value))) if is_nested else np.ma.asarray(value)


def without_holes(value: Any) -> tuple[Any, Array | None]:
    """Return data with zeros for any masked entries, and then the mask of the others."""
    if not has_holes(value):
        return value, None
    value = as_masked(value)
    return value.filled(0), ~np.ma.getmaskarray(value) if value.mask.any() else None


def as_numbers(value: Any, name: str) -> Array:
    """Return ``value`` as a floating array, which may share its memory."""
    if type(value) is np.ndarray and value.dtype in _LAPACK_TYPES:
        return value
    if is_deferred(value):
        refuse_parameter(value)
    if getattr(value, "requires_grad", False) or "Tracer" in type(value).__name__:
        raise TypeError(
            f"{name} is a tensor that needs a gradient; expected an array. To differentiate, put "
            "a Parameter in its place, and pass the tensor to the solver from prepare"
        )
    if has_holes(value):
        raise TypeError(
            f"{name} is a masked array; expected a plain array. Missing data can stand only as a "
            "whole right side, as in A @ X == data, lstsq(A, data) or huber(A @ X - data, t)"
        )
    if hasattr(value, "toarray") and not issparse(value):  # a LowRank
        return as_numbers(value.toarray(), name)
    if issparse(value):
        check_room(f"{name}, as a dense array,", math.prod(value.shape) * value.dtype.itemsize)
        return np.asarray(as_coordinates(value, name, as_numbers).toarray())
    try:
        array = from_tensor(value) if library_of(value) else np.asarray(value)
        if array.dtype == object:  # pandas's nullable columns, fractions
            array = np.array([_plain(entry) for entry in array.flat]).reshape(array.shape)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; expected a rectangular array of numbers") from error
    except TypeError as error:
        raise TypeError(
            f"{name} is {kind_of(value)} that does not hold only numbers; "
            "expected an array of numbers"
        ) from error
    return array.astype(floating(array.dtype, name), copy=False)


def _plain(entry: Any) -> complex:
    if isinstance(entry, np.bool_ | numbers.Real):
        return float(entry)
    if isinstance(entry, numbers.Complex):
        return complex(entry)
    raise TypeError(entry)


def as_finite(value: Any, name: str) -> Array:
    """Return ``value`` as a floating array without NaN or infinity."""
    array = as_numbers(value, name)
    flat = array.ravel("K")
    # The sum of squares is the quicker test, but it may overflow.
    if not (math.isfinite(np.vdot(flat, flat).real) or np.isfinite(array).all()):
        raise ValueError(
            f"{name} contains NaN or infinity; expected finite numbers. If data are missing from "
            "a right side, pass np.ma.masked_invalid(data). In a coefficient, put zeros in their "
            "place, and mask the data of those rows. For an operator, Hadamard(mask) does that"
        )
    return array


def as_coordinates(value: Any, name: str, read: Read = as_finite) -> Any:
    """Return a floating COO copy of a sparse array. Repeated numbers add up, but truths do not."""
    coo = value.tocoo(copy=True)
    if coo.dtype == bool:
        coo.sum_duplicates()
    coo.data = read(coo.data, name)
    return coo


def sparse_entries(value: Any, name: str, read: Read = as_finite) -> Pair:
    """Return the sorted flat positions of a dense or sparse array's nonzeros, and those."""
    if not issparse(value):
        flat = read(value, name).ravel()
        return np.flatnonzero(flat), flat[flat != 0]
    coo = as_coordinates(value, name, read)
    coo = coo.tocsr().tocoo() if coo.ndim == 2 else coo  # the quick way to add up and sort
    coo.sum_duplicates()
    positions = np.ravel_multi_index(coo.coords, coo.shape)
    return positions[coo.data != 0], coo.data[coo.data != 0]


def frozen(value: ArrayLike) -> Array:
    """Return a read-only copy, which later changes to ``value`` cannot reach."""
    array = np.array(value, order="K")
    array.flags.writeable = False
    return array


def is_scalar(value: Any) -> bool:
    """Tell whether ``value`` is one number, of Python or of NumPy."""
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "biufc"
    return isinstance(value, (float, int, np.bool_, numbers.Complex))


def as_scalar(value: Any, name: str) -> complex:
    """Return a finite Python number, which never widens an array's precision."""
    if type(value) is float and math.isfinite(value):
        return value
    return as_finite(value, name).item()


def as_nonnegative(value: Any, name: str, *, infinite: bool = False) -> float:
    """Return a real number that is at least zero."""
    if is_deferred(value):
        refuse_parameter(value)
    if type(value) not in (int, float) and (not is_scalar(value) or np.iscomplexobj(value)):
        raise TypeError(f"{name} is {_brief(value)}; expected a real number")
    number = float(value)
    if not number >= 0 or (math.isinf(number) and not infinite):
        raise ValueError(
            f"{name} is {number}; expected a {'' if infinite else 'finite '}number >= 0"
        )
    return number


def as_count(value: Any, name: str) -> int:
    """Return an integer that is at least zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {_brief(value)}; expected an integer")
    if int(value) < 0:
        raise ValueError(f"{name} is {value}; expected an integer >= 0")
    return int(value)


def kind_of(value: Any) -> str:
    """Name a value's type for a message, as in "an int"."""
    name = type(value).__name__
    return f"{'an' if name[0] in 'aeiouAEIOU' or name == 'ndarray' else 'a'} {name}"


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 40 else kind_of(value)


def compact(v: Array) -> Array:
    """Return a long vector without its memory, if all its entries are equal. It is read-only."""
    if v.ndim != 1 or len(v) < _LONG or not v.strides[0] or v[0] != v[-1] or (v != v[0]).any():
        return v
    return np.broadcast_to(v[0], len(v))


def is_deferred(value: Any) -> bool:
    """Tell whether ``value`` is or holds a `Parameter`."""
    return hasattr(type(value), "_is_deferred")


def refuse_parameter(value: Any) -> NoReturn:
    """Say that a parameter has no value here."""
    names = " and ".join(sorted(each.name for each in value._parameters))
    raise TypeError(
        f"the parameter {names} has no value here; expected an array. A Parameter belongs in the "
        "equations and keywords of prepare, whose solver takes {parameter: value}"
    )


def library_of(value: Any) -> str | None:
    """Return "torch" or "jax" for one of their arrays, without importing either."""
    for name, kind in (("torch", "Tensor"), ("jax", "Array")):
        if isinstance(value, getattr(sys.modules.get(name), kind, ())):
            return name
    return None


def from_tensor(value: Any) -> Array:
    """Convert a tensor, though NumPy has no bfloat16, nor PyTorch's lazy conjugate and negative."""
    is_bfloat = "bfloat16" in str(value.dtype)
    if library_of(value) == "jax":
        return np.asarray(value, np.float32 if is_bfloat else None)
    return np.asarray((value.float() if is_bfloat else value).resolve_conj().resolve_neg())


def to_reals(v: Array, is_complex: bool) -> Array:
    """Return real numbers in double precision. Each complex one becomes two neighbours."""
    if is_complex:
        return np.ascontiguousarray(v, complex).view(float)
    return v.real.astype(float, copy=False)


def from_reals(v: Array, is_complex: bool) -> Array:
    """Undo `to_reals`."""
    return np.ascontiguousarray(v).view(complex) if is_complex else v


def quietly() -> np.errstate:
    """Keep NumPy from warning of overflow and the like, where the results will be judged."""
    return np.errstate(all="ignore")


def scaling_by(d: Array) -> Function:
    """Return x ↦ d * x. NumPy may take the d of ``d.__mul__`` for a temporary, and overwrite it."""
    return functools.partial(np.multiply, d)


def max_entry(v: Array) -> float:
    """Return the largest entry of a real array, or zero if that is more."""
    return float(v.max(initial=0))


def max_norm(v: Array) -> float:
    """Return the largest absolute value in an array."""
    return max_entry(abs(v))


def stored_entries(M: Any) -> Array:
    """Return the entries that a dense or sparse matrix stores."""
    return M.data if issparse(M) else M


def row_lengths(M: Any) -> Array:
    """Count the entries that each row of a CSR matrix stores."""
    return np.diff(M.indptr)


def quotients(v: Array | float, sizes: Array) -> Array:
    """Divide, with zero where the size is zero: such a row or column has nothing to judge."""
    return np.where(sizes > 0, v / sizes, 0)


def or_one(sizes: Array) -> Array:
    """Return the sizes with 1 in the place of zero, to serve as divisors."""
    return np.where(sizes > 0, sizes, 1)


def on_each_vector(product: Function, X: Array) -> Array:
    """Map the vectors along the last axis, by a product that takes them as a matrix's rows."""
    images = product(X.reshape(math.prod(X.shape[:-1]), X.shape[-1]))
    return images.reshape(*X.shape[:-1], images.shape[1])


def join(parts: Sequence[Array]) -> Array:
    """Put arrays one after another along the last axis, without copying a single one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def unzip(records: Iterable[Iterable[Any]]) -> Iterator[tuple[Any, ...]]:
    """Yield the first fields of all the records, then the second ones, and so on."""
    return zip(*records, strict=True)


def join_fields(records: Iterable[Sequence[Array]]) -> Iterator[Array]:
    """`unzip` records of arrays, and `join` each field."""
    return map(join, unzip(records))


def runs(starts: Array, lengths: Array) -> Pair:
    """Join runs of consecutive integers. Return which run each one belongs to, and the integers."""
    owners = np.repeat(np.arange(len(starts)), lengths)
    return owners, (starts + lengths - np.cumsum(lengths))[owners] + np.arange(len(owners))
