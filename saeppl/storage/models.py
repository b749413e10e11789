"""Store a model as the public name of its class and its public arguments. No code is ever stored."""

from __future__ import annotations

import dataclasses
import importlib
import inspect
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saeppl import effects, transforms
from saeppl.data.places.links import Links
from saeppl.data.places.neighbours import Neighbours
from saeppl.errors import InputError, listing
from saeppl.storage.archive import Unknown
from saeppl.storage.values import Reader, Writer

_OPTION_CLASSES = ("Design", "Informative")


@dataclasses.dataclass(frozen=True)
class OwnCode:
    """Stands in a file for a user's function or class, and for the arguments that it was given."""

    name: str
    arguments: Mapping[str, Any] = dataclasses.field(default_factory=dict)


class _StoredNeighbours(Neighbours):
    def __init__(self, links: Links) -> None:
        self._links, self._shapes, self._text = links, None, "neighbours"
        self._key, self._key_name = None, "key="


def public_classes() -> dict[str, type]:
    """Return the only classes that a file may name: the public models and those that their arguments take."""
    package = importlib.import_module("saeppl")  # its list of names is the one place that has every model
    names = [name for name, home in package._HOMES.items() if home.startswith("families.") and name != "model"]
    return {
        **{name: getattr(package, name) for name in (*names, *_OPTION_CLASSES)},
        **{f"effects.{name}": getattr(effects, name) for name in effects.__all__},
        **{f"transforms.{name}": getattr(transforms, name) for name in (*transforms.__all__, "Identity")},
    }


def arguments_of(value: Any) -> dict[str, Any]:
    """Return the keywords that would make a model or an option again. Those that are None by default are left out."""
    if isinstance(value, effects.Spatial):
        return {"neighbours": value._neighbours}
    if isinstance(value, effects.Custom):
        name = value._distribution.__name__
        return {"distribution": name, "arguments": list(value._arguments), "parameters": value._parameters}
    given = {
        field.name: getattr(value, field.name)
        for field in (dataclasses.fields(value) if dataclasses.is_dataclass(value) else ())
        if field.init and not (field.default is None and getattr(value, field.name) is None)
    }
    if "declare" not in given:
        return given
    # The user's function brings the options of its decorator, and takes each grouping as a keyword.
    groups = dict(given.pop("groups"))
    return {name: one for name, one in given.items() if name not in ("declare", "level", "effects")} | groups


class ModelWriter(Writer):
    """A `Writer` that also takes models and their options. `links` are the neighbours as the fit read them."""

    def __init__(self, links: Links | None) -> None:
        super().__init__()
        self._links = links
        self._names = {kind: name for name, kind in public_classes().items()}

    def other(self, value: Any) -> Any:
        """Store one of saeppl's objects by name, and mark the place of a user's own."""
        if isinstance(value, Neighbours):
            assert self._links is not None
            pairs = self._links.weights.tocoo()
            table = pd.DataFrame({"area": pairs.row, "neighbour": pairs.col, "weight": pairs.data})
            return self._typed("neighbours", areas=self._links.areas, links=table, source=self._links.source)
        if isinstance(value, effects.Custom) and not _is_pymc_with_numbers(value):
            return self._typed("own code", name=value._distribution.__name__, arguments={})
        if type(value) in self._names:
            return self._typed("object", name=self._names[type(value)], arguments=arguments_of(value))
        if dataclasses.is_dataclass(value) or callable(value) or isinstance(value, effects.Effect):
            name = getattr(getattr(value, "declare", value), "__name__", type(value).__name__)
            return self._typed("own code", name=name, arguments=arguments_of(value))
        return super().other(value)


class ModelReader(Reader):
    """Undoes `ModelWriter`. An object that is, or holds, a user's own code comes back as `OwnCode`."""

    def other(self, kind: str, parts: dict[str, Any]) -> Any:
        """Build the neighbours, or an object of a public class."""
        if kind == "neighbours":
            areas, table = parts["areas"], parts["links"]
            places = table["area"].to_numpy(), table["neighbour"].to_numpy()
            weights = sparse.csr_array((table["weight"].to_numpy(), places), (len(areas), len(areas)))
            return _StoredNeighbours(Links(areas, weights, parts["source"]))
        if kind not in ("object", "own code"):
            return super().other(kind, parts)
        name, arguments = parts["name"], parts["arguments"]
        if kind == "own code" or any(isinstance(one, OwnCode) for one in arguments.values()):
            return OwnCode(name, arguments)
        if (made := public_classes().get(name)) is None:
            raise Unknown(f"the class {name!r}")
        if made is effects.Custom:
            return _custom_effect(**arguments)
        if unknown := arguments.keys() - inspect.signature(made).parameters.keys():
            raise Unknown(f"the argument {listing(sorted(unknown))} of {name}")
        return made(**arguments)


def _pymc_distribution(name: str) -> type | None:
    import pymc as pm

    found = vars(pm).get(name)
    return found if isinstance(found, type) and issubclass(found, pm.Continuous) else None


def _are_numbers(values: list[Any]) -> bool:
    return all(isinstance(value, Real | np.ndarray) for value in values)


def _is_pymc_with_numbers(effect: effects.Custom) -> bool:
    is_pymc = _pymc_distribution(effect._distribution.__name__) is effect._distribution
    return is_pymc and _are_numbers([*effect._arguments, *effect._parameters.values()])


def _custom_effect(distribution: str, arguments: list[Any], parameters: dict[str, Any]) -> effects.Custom:
    found = _pymc_distribution(distribution)
    if found is None or not _are_numbers([*arguments, *parameters.values()]):
        raise InputError(f"The saved effect {distribution!r} is not one of this PyMC's distributions with numbers.")
    return effects.Custom(found, *arguments, **parameters)


def differing_arguments(stored: Any, model: Any) -> list[str]:
    """Return the arguments in which a model differs from a stored one, as far as the file can tell."""
    theirs, own = stored.arguments if isinstance(stored, OwnCode) else arguments_of(stored), arguments_of(model)

    def is_same(saved: Any, given: Any) -> bool:
        if isinstance(saved, OwnCode | Neighbours):  # the estimates will show a difference
            return given is not None
        if isinstance(saved, effects.Spatial | effects.Custom):
            return type(saved) is type(given)
        return bool(saved == given)

    return [name for name in {**theirs, **own} if not is_same(theirs.get(name), own.get(name))]
