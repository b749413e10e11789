"""Run a user's own model, which --model names as FILE.py:NAME."""

from __future__ import annotations

import inspect
import runpy
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from saeppl.cli.flags import given, refuse
from saeppl.cli.messages import flag
from saeppl.errors import InputError, ModelError, listing, suggestion

if TYPE_CHECKING:
    from saeppl.families.base import Model


def path_of(model: str) -> Path | None:
    """Return the file that --model names, or None if it names a built-in model."""
    file, _, name = model.rpartition(":")
    if model.endswith((".py", ".py:")):
        raise InputError(f"--model needs the name of the model in that file, as in {model.rstrip(':')}:my_model.")
    if file and not Path(file).is_file():
        raise InputError(f"--model names {name!r} in the file {file!r}, but there is no such file.")
    return Path(file) if file else None


@contextmanager
def explaining_errors(path: Path | None) -> Iterator[None]:
    """Turn an exception that passed through the user's file into a sentence that gives its line there."""
    try:
        yield
    except (InputError, ModelError):
        raise
    except Exception as error:
        file = path and str(path.resolve())
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        reason = str(error)
        if isinstance(error, SyntaxError) and error.filename == file:
            lines, reason = [error.lineno], error.msg
        if not lines:
            raise
        raise InputError(f"Line {lines[-1]} of {str(path)!r} raised {type(error).__name__}: {reason}") from error


def named_in_file(model: str) -> Any:
    """Run the file of FILE.py:NAME, and return what it calls NAME."""
    file, _, name = model.rpartition(":")
    names = _run(Path(file))
    if name not in names:
        models = [other for other, value in names.items() if _is_model(value)]
        found = f"Its models are {listing(models)}." if models else "It has no function under @sp.model."
        raise InputError(f"The file {file!r} defines no {name!r}.{suggestion(name, models)} {found}")
    return names[name]


def model_from(model: str, formula: str, groups: Mapping[str, str], **flags: object) -> Model:
    """Run the file, and call its model with the formula, the groupings and those flags that it takes."""
    from saeppl.families.base import Model

    file, _, name = model.rpartition(":")
    function = named_in_file(model)
    not_a_model = InputError(f"{name!r} in {file!r} is not a model. It must be a function under @sp.model.")
    if not _is_model(function):
        raise not_a_model
    accepted = inspect.signature(function).parameters
    takes_groups = any(one.kind is one.VAR_KEYWORD for one in accepted.values())
    arguments = given(**flags)
    if "neighbours" not in accepted:  # they still serve for Moran's I
        arguments.pop("neighbours", None)
    if "cluster" in arguments and "cluster" in groups:
        raise InputError("--cluster-effect and --group both name the column of clusters. Keep one.")
    unused = [one for one in arguments if one not in accepted and not (one == "cluster" and takes_groups)]
    if any(one in ("formula", *flags.keys() - {"cluster"}) or not (one in accepted or takes_groups) for one in groups):
        unused.append("group")
    refuse(unused, f"with --model {model}")
    for needed, parameter in list(accepted.items())[1:]:
        is_required = parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD
        if is_required and needed not in {*arguments, *groups}:
            raise InputError(
                f"--model {model} needs {flag(needed) if needed in flags else f'--group {needed}=COLUMN'}."
            )
    declared = function(formula, **arguments, **groups)
    if not isinstance(declared, Model):
        raise not_a_model
    return declared


def _run(path: Path) -> dict[str, Any]:
    """Return the names that a file defines. It may import files beside it, as when Python runs it."""
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        return runpy.run_path(str(path.resolve()))
    except SystemExit:
        raise InputError(
            f"The file {str(path)!r} ends the program when it is read. Put that under if __name__ == '__main__'."
        ) from None
    finally:
        sys.path.remove(folder)


def _is_model(value: object) -> bool:
    """Return whether the value is a function of a formula and an area, as `saeppl.model` makes."""
    return inspect.isfunction(value) and {"formula", "area"} <= set(inspect.signature(value).parameters)
