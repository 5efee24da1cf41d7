"""What makes an unknown the same one in another process, and gives it its place in the order."""

from __future__ import annotations

import copy
import os
import time
import weakref
from typing import Any, Self

_LIVING: weakref.WeakValueDictionary[bytes, Identified] = weakref.WeakValueDictionary()


class Identified:
    """An object that every pickle of it loads as. A copy is another object, as usual."""

    #: Random, so that no two processes give out the same, even after a fork.
    _token: bytes
    #: When it was made, and then when it was copied. Each is later than all that was known then.
    _birth: tuple[int, ...]
    _latest = 0

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        return _instance(cls, os.urandom(16), (_now(),))

    def __reduce__(self) -> tuple[Any, ...]:
        return _instance, (type(self), self._token, self._birth), self.__getstate__()

    def __setstate__(self, state: Any) -> None:
        if vars(self).keys() - {"_token", "_birth"}:  # it was alive before it was loaded
            return
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        vars(self).update(attributes | vars(self))
        for name, value in slots.items():
            setattr(self, name, value)

    def __copy__(self) -> Self:
        twin = self._blank_twin()
        twin.__setstate__(self.__getstate__())
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = twin = self._blank_twin()
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def _blank_twin(self) -> Self:
        """Return an instance without state. Copies keep the order of their originals."""
        return _instance(type(self), os.urandom(16), (self._birth[0], _now()))


def _now() -> int:
    """Return the time, but never the same one twice, and never an earlier one."""
    Identified._latest = now = max(Identified._latest + 1, time.time_ns())
    return now


def _instance(kind: type, token: bytes, birth: tuple[int, ...]) -> Any:
    """Return the living object with this token, or else a new one without state."""
    Identified._latest = max(Identified._latest, *birth)  # another machine's clock may be ahead
    blank: Any = object.__new__(kind)
    vars(blank).update(_token=token, _birth=birth)
    return _LIVING.setdefault(token, blank)
