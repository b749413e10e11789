"""Keep a distribution that every block of areas asks for, for as long as its parameters are in use."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable
from typing import Any

from saeppl.core.arrays import Parameters

_MOST = 8


class Remembered:
    """Results by the identity of their parameters and data. A result must not hold the parameters' own record."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._known: dict[tuple[int, int], tuple[object, Any]] = {}

    def __reduce__(self) -> tuple[type[Remembered], tuple[()]]:
        return Remembered, ()

    def get(self, psi: Parameters, data: object, make: Callable[[], Any]) -> Any:
        """Return the result for these parameters and data. Other threads wait while one makes it."""
        key = id(psi), id(data)
        with self._lock:
            if (found := self._known.get(key)) is None:
                found = self._known[key] = data, make()
                weakref.finalize(psi, _forget, weakref.ref(self), key)
                for old in list(self._known)[:-_MOST]:
                    self._known.pop(old, None)
            return found[1]


def _forget(owner: weakref.ref[Remembered], key: tuple[int, int]) -> None:
    if (remembered := owner()) is not None:
        remembered._known.pop(key, None)
