"""Keep results that follow from the parameters, since every block of areas asks for the same ones."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from saeppl.core.arrays import Parameters

Result = TypeVar("Result")
_MOST = 8


class Remembered:
    """Large results, by the identity of their parameters and data. Each is dropped when its parameters are.

    So a result must not hold the parameters' own record.
    """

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


class RememberedByValue(Generic[Result]):
    """A function of the named parameters that keeps its results for about `most` vectors, except in a pickle.

    It suits small results whose parameters arrive in a new record each time, as from `Parameters.one`.
    """

    def __init__(self, function: Callable[[Parameters], Result], names: Sequence[str], most: int = 512) -> None:
        self._function, self._names, self._most = function, names, most
        self._results: dict[bytes, Result] = {}
        self._vectors = 0

    def __call__(self, psi: Parameters) -> Result:
        """Return the function's result for these parameter vectors."""
        key = b"".join(psi[name].tobytes() for name in self._names)
        if (held := self._results.get(key)) is None:
            if self._vectors >= self._most:
                self._results, self._vectors = {}, 0
            held = self._results[key] = self._function(psi)
            self._vectors += len(psi)
        return held

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_results": {}, "_vectors": 0}
