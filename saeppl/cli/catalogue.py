"""The library's lists of models, methods and formats, read without importing it, so that help stays quick."""

from __future__ import annotations

import ast
import re
from importlib import resources

import saeppl as sp


def listed_in(module: str, table: str) -> list[str]:
    """Return the keys or items of a module's top-level table, such as `_BY_NAME` in "mse", by parsing its source."""
    source = resources.files("saeppl").joinpath(*f"{module.replace('.', '/')}.py".split("/")).read_text("utf-8")
    for statement in ast.parse(source).body:
        target = statement.targets[0] if isinstance(statement, ast.Assign) else getattr(statement, "target", None)
        if getattr(target, "id", None) == table:
            value = statement.value  # type: ignore[attr-defined]
            return [ast.literal_eval(item) for item in getattr(value, "keys", None) or value.elts]
    raise LookupError(f"saeppl.{module} has no table {table}")


def by_flag_value(classes: list[str]) -> dict[str, str]:
    """Map each class's name on the command line to its Python name: nested-error to NestedError."""
    return {re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower(): name for name in classes}


MODELS = by_flag_value([name for name, home in sp._HOMES.items() if home.startswith("families.") and name != "model"])
MODELS["flexible"] = MODELS.pop("flexible-nested-error")
EFFECTS = by_flag_value([name for name in listed_in("effects", "__all__") if name != "Custom"])
TRANSFORMS = {"none": "Identity"} | by_flag_value(listed_in("transforms", "__all__"))
MSES = ["auto", *listed_in("mse", "_BY_NAME"), "none"]
INTERVALS = ["auto", *listed_in("interval", "_BY_NAME"), "none"]
INDICATORS = listed_in("indicators.catalogue", "_BUILT_IN")
STORED = ".saeppl"
OUTPUT_SUFFIXES = [*listed_in("results.files.publishing", "WRITERS"), STORED]
