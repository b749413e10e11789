"""Describe everything that a user's program can call: names, arguments, defaults and flags.

When a round of work is released, record it with: python -m tests.compatibility.surface > tests/compatibility/NAME.json
"""

import dataclasses
import inspect
import json
import warnings

import typer

import saeppl as sp
from saeppl.cli import app


def arguments(function):
    """Each argument's name, kind and default. A required one has the default None."""
    parameters = inspect.signature(function).parameters.values()
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in parameters
        if not one.name.startswith("_") and one.name != "self"
    ]


def members(prefix, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for name in sorted(name for name in {*dir(kind), *fields} if not name.startswith("_")):
        member = inspect.getattr_static(kind, name, None)
        yield f"{prefix}.{name}", arguments(member) if inspect.isfunction(member) else None


def returned_objects():
    """The results, whose classes users never name but whose members they read."""
    survey, census = sp.datasets.income()
    model = sp.FayHerriot("expenditure ~ 1", area="area", variance="std_error**2")
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(sp.datasets.milk())
        return {
            "Fit": fit,
            "Estimates": fit.predict(interval=None),
            "Diagnostics": fit.diagnostics(),
            "PopulationCheck": sp.NestedError("income ~ age", area="district").fit(survey).check_population(census),
            "Study": sp.study(model, fit, runs=2, interval=None, n_jobs=1),
        }


def python_names():
    found = {}
    homes = [("sp", sp), *((name, home) for name in sp.__all__ if inspect.ismodule(home := getattr(sp, name)))]
    for prefix, home in homes:
        for name in home.__all__:
            member, path = getattr(home, name), f"{prefix}.{name}"
            is_error = inspect.isclass(member) and issubclass(member, Exception)
            is_made_by_users = callable(member) and not is_error and name not in ("Fit", "Estimates")
            found[path] = arguments(member) if is_made_by_users else None
            if inspect.isclass(member) and not is_error:
                found |= members(path, member)
    for name, result in returned_objects().items():
        found |= members(f"returned {name}", type(result))
        found |= {
            f"returned {name}.{field}": None for field in dir(result) if field in vars(result) and field[0] != "_"
        }
    return found


def flags():
    """For each command and flag: whether it is required, whether it is a switch, and its default."""
    root = typer.main.get_command(app)
    return {
        f"{name} {flag}": [option.required, bool(getattr(option, "is_flag", False)), repr(option.default)]
        for name, command in {"saeppl": root, **root.commands}.items()
        for option in command.params
        for flag in (*option.opts, *option.secondary_opts)
    }


if __name__ == "__main__":
    parts = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        + "\n}"
        for part, table in {"python": python_names(), "flags": flags()}.items()
    ]
    print("{" + ",\n".join(parts) + "}")
