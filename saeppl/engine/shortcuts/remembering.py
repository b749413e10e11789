"""Keep what follows from the parameters alone, since every area asks for the same."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from saeppl.core.arrays import Parameters

Result = TypeVar("Result")
_MOST_VECTORS = 512  # a table of errors takes about 150 kB for each vector


class Remembered(Generic[Result]):
    """A function of the named parameters that remembers its recent results. They are left out of a pickle."""

    def __init__(self, function: Callable[[Parameters], Result], names: Sequence[str]) -> None:
        self._function, self._names = function, names
        self._results: dict[bytes, tuple[int, Result]] = {}

    def __call__(self, psi: Parameters) -> Result:
        """Return the function's result for these parameter vectors."""
        key = b"".join(psi[name].tobytes() for name in self._names)
        if (held := self._results.get(key)) is None:
            sizes = [size for size, _ in list(self._results.values())]
            if sum(sizes) >= _MOST_VECTORS:
                self._results.clear()
            held = self._results[key] = len(psi), self._function(psi)
        return held[1]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_results": {}}
