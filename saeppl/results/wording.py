"""Plain words and number formats for results. The command line's help imports this, so it needs no NumPy."""

from __future__ import annotations

import math
import re
import statistics
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

BLANK = "-"
THEN = ", then "  # joins the two values of a setting that differs between the results of a change
# The columns that the command line's --ranks and --exceeds add, with their formats.
STANDING = {"rank": ",.0f", "rank_lower": ",.0f", "rank_upper": ",.0f", "chance_above": ".0%"}


@dataclass(frozen=True)
class Wording:
    """What an indicator is called, and what it means."""

    name: str
    meaning: str
    is_share: bool = False  # shown as a percentage
    has_line: bool = False


INDICATORS = {
    "mean": Wording("mean", "The average in the area."),
    "total": Wording("total", "The sum over the whole area."),
    "median": Wording("median", "The value that half of the area lies below."),
    "headcount": Wording("poverty rate", "The share of the area that is below the poverty line.", True, True),
    "poor": Wording("number of poor", "How many in the area are below the poverty line.", False, True),
    "gap": Wording(
        "poverty gap",
        "The average shortfall from the poverty line, as a share of the line. Those above the line count as zero.",
        True,
        True,
    ),
    "severity": Wording(
        "severity of poverty",
        "Like the poverty gap, but each shortfall is squared, so the poorest count for more.",
        True,
        True,
    ),
    "gini": Wording("Gini coefficient", "Inequality, from 0 if all have the same to 1 if one has everything."),
    "quintile_share": Wording("quintile share ratio", "What the richest fifth has, over what the poorest fifth has."),
    "theil": Wording("Theil index", "Inequality, from 0 upwards. It is most sensitive to the rich."),
    "mean_log_deviation": Wording(
        "mean log deviation", "Inequality, from 0 upwards. It is most sensitive to the poor."
    ),
    "theta": Wording("area figure", "The figure that a full count of the area would give, free of sampling error."),
    "change": Wording("area figure", "The figure that a full count of the area would give, free of sampling error."),
}


def in_words(indicator: str, threshold: object) -> Wording:
    """Return the words for an indicator. A user's own keeps its name, and has no meaning.

    The result's `threshold` tells "poor_food", at a line named food, from a user's own "poor_children".
    """
    if indicator in INDICATORS:
        return INDICATORS[indicator]
    if re.fullmatch(r"q\d{1,2}(\.\d+)?", indicator):
        return Wording(f"{indicator[1:]}% quantile", f"The value that {indicator[1:]}% of the area lies below.")
    stem, _, line = indicator.partition("_")
    if (own := INDICATORS.get(stem)) and own.has_line and isinstance(threshold, Mapping) and line in threshold:
        return Wording(f"{own.name} at the {line} line", own.meaning, own.is_share, True)
    return Wording(indicator, "")


def is_share(title: object) -> bool:
    """Return whether a plot's title, such as "change in headcount", names an indicator shown as a percentage."""
    own = INDICATORS.get(str(title).removeprefix("change in ").partition("_")[0])
    return own is not None and own.is_share


def number_format(values: Iterable[float], digits: int = 4) -> str:
    """Choose one format for a whole column, so that its decimal points line up."""
    sizes = [abs(value) for value in values if math.isfinite(value) and value]
    exponent = math.floor(math.log10(statistics.median(sizes))) if sizes else 0
    return f",.{max(0, digits - 1 - exponent)}f" if -5 < exponent < 12 else f".{digits - 1}e"


def cells(values: Iterable[float], form: str) -> list[str]:
    """Format each value with `form`, and show NaN as a dash."""
    return [BLANK if math.isnan(value) else format(value, form) for value in values]


def poverty_lines(settings: Mapping[str, Any]) -> list[tuple[str | None, Any, str | None, float | None]]:
    """Return each line of a result as its name, its value or column, any rule that gave it, and its standard error."""
    if settings.get("threshold") is None:
        return []

    def by_name(key: str) -> Mapping[str | None, Any]:
        value = settings.get(key)
        if isinstance(settings["threshold"], Mapping):
            return value if isinstance(value, Mapping) else {}
        return {None: value}

    rules, errors = by_name("threshold_rule"), by_name("threshold_error")
    return [(name, line, rules.get(name), errors.get(name)) for name, line in by_name("threshold").items()]
