"""Represent codes that carry a value label or are made of several columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeppl.errors import InputError

SEPARATOR = " / "


def code_text(code: Any) -> str:
    """Return the same text for 7, 7.0 and "7", so that a code's type affects neither ordering nor random streams."""
    if isinstance(code, float | np.floating) and float(code).is_integer():
        return str(int(code))
    return code.key if isinstance(code, RichCode) else str(code)


def code_texts(codes: pd.Index) -> list[str]:
    """Return the `code_text` of each code."""
    return list(map(str if codes.dtype.kind in "iu" else code_text, codes.tolist()))


def shown_text(code: Any) -> str:
    """Return the text to display for a code, which for a labelled value is its label."""
    return code.text if isinstance(code, RichCode) else code_text(code)


class RichCode:
    """A code that is identified by `key` and shown as `text`. Results hold only the text."""

    key: str
    text: str

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RichCode) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __lt__(self, other: object) -> bool:
        return self.text < shown_text(other)

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return repr(self.text)


class Labelled(RichCode):
    """A value of a Stata or SPSS column. `book` holds all the column's labels by code, used or not."""

    def __init__(self, code: Any, text: str, book: Mapping[Any, str]) -> None:
        self.code = code
        self.key = code_text(code)
        self.text = text
        self.book = book

    @property
    def label(self) -> Any:
        """Return the label as the file has it, or the code if it has none."""
        return self.book.get(self.code, self.code)


def labelled(codes: Iterable[Any], book: Mapping[Any, str]) -> list[Labelled]:
    """Attach the labels to distinct codes. A label that several codes share is followed by the code."""
    codes = list(codes)
    texts = {code: code_text(code) for code in codes} | dict(book)
    uses = Counter(texts.values())
    return [
        Labelled(code, texts[code] if uses[texts[code]] == 1 else f"{texts[code]} ({code_text(code)})", book)
        for code in codes
    ]


class Joined(RichCode):
    """An area code made of the values in several columns, whose names are in `names`."""

    def __init__(self, parts: Sequence[Any], names: Sequence[str]) -> None:
        self.parts = tuple(parts)
        self.names = names
        self.key = _join(map(code_text, parts))
        self.text = _join(map(shown_text, parts))


def _join(texts: Iterable[str]) -> str:
    return SEPARATOR.join(f'"{text}"' if SEPARATOR in f" {text} " else text for text in texts)


class JoinedName(str):
    """The name of a virtual column, which is built on reading by joining the real columns in `parts`."""

    parts: tuple[str, ...]
    area: str  # the name without its time, if it has one

    def __repr__(self) -> str:
        return repr(list(self.parts))


def area_name(area: Any) -> str:
    """Turn the `area=` argument, a column name or a list of them, into one name. Several give a `JoinedName`."""
    if isinstance(area, str | int):  # a frame's columns may be numbered
        return area  # type: ignore[return-value]
    names = list(area) if isinstance(area, Sequence | pd.Index | np.ndarray) else []
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"area must name a column, or be a list of different columns, not {area!r}.")
    if len(names) == 1:
        return names[0]
    name = JoinedName(SEPARATOR.join(names))
    name.parts = tuple(names)
    return name


def source_columns(names: Iterable[str]) -> list[str]:
    """Return the real columns behind these names, expanding each `JoinedName` into its parts."""
    return list(dict.fromkeys(part for name in names for part in getattr(name, "parts", [name])))


def join_columns(parts: Sequence[pd.Series], names: Sequence[str]) -> pd.Categorical:
    """Combine several columns into one column of `Joined` codes, which is missing wherever any part is."""
    index = np.zeros(len(parts[0]), dtype=np.int64)
    combinations = [list[Any]()]
    for part in parts:
        part_index, values = pd.factorize(part, use_na_sentinel=False)
        codes = [None if pd.isna(code) or not str(code).strip() else code for code in values.tolist()]
        index, pairs = pd.factorize(index * len(codes) + part_index)
        combinations = [[*combinations[pair // len(codes)], codes[pair % len(codes)]] for pair in pairs.tolist()]
    joined = [None if None in codes else Joined(codes, names) for codes in combinations]
    position, distinct = pd.factorize(np.array(joined, dtype=object))  # 7 and "7" are one code
    return pd.Categorical.from_codes(position[index], pd.Index(distinct, dtype=object))


def shown(codes: pd.Index) -> pd.Index:
    """Return the codes as results display them. Plain codes are unchanged."""
    if codes.dtype.kind != "O" or not any(isinstance(code, RichCode) for code in codes):
        return codes
    return pd.Index([shown_text(code) for code in codes], name=codes.name)


def part_columns(areas: pd.Index) -> dict[str, pd.Index]:
    """Return the columns that these codes were joined from, by name. Plain codes give an empty dict."""
    names = getattr(areas[0], "names", ()) if all(isinstance(code, Joined) for code in areas) else ()
    return {name: pd.Index([code.parts[position] for code in areas]) for position, name in enumerate(names)}


def shown_columns(areas: pd.Index, further: pd.DataFrame | None) -> pd.DataFrame | None:
    """Return the extra columns of a result table, or None if there are none.

    They are the parts of a joined area code, the code behind a value label, and the columns of `further`.
    """
    columns = part_columns(areas)
    if areas.dtype.kind == "O" and any(isinstance(code, Labelled) for code in areas):
        columns["area_code"] = pd.Index([getattr(code, "code", code) for code in areas])
    if further is not None:
        columns |= {name: pd.Index(further[name]) for name in further}
    return pd.DataFrame({name: shown(values) for name, values in columns.items()}) if columns else None


class TimedParts(tuple[str, ...]):
    """The names of the parts of a code, of which the last is a time."""


def with_time(area: str, time: str | None) -> str:
    """Return the name of the virtual column that joins an area and a time, or `area` if there is no time."""
    if time is None:
        return area
    if not isinstance(time, str) or time in source_columns([area]):
        raise InputError(f"time= must name one column, which is not the area's, not {time!r}.")
    name = JoinedName(SEPARATOR.join(map(str, [area, time])))
    name.parts, name.area = TimedParts([*source_columns([area]), time]), area
    return name


def time_column(name: str) -> str | None:
    """Return the column of times in a name from `with_time`, or None for any other name."""
    parts = getattr(name, "parts", ())
    return parts[-1] if isinstance(parts, TimedParts) else None


def split_time(codes: pd.Index) -> tuple[pd.Index, pd.Index | None]:
    """Return the area and the time of each code. Codes without a time are returned as they are, with None."""
    names = getattr(codes[0], "names", ()) if len(codes) else ()
    if not isinstance(names, TimedParts):
        return codes, None
    areas = [code.parts[0] if len(names) == 2 else Joined(code.parts[:-1], names[:-1]) for code in codes]
    times = [code.parts[-1] for code in codes]
    if all(isinstance(time, str) and re.fullmatch(r"0|[1-9]\d{0,8}", time) for time in set(times)):
        times = list(map(int, times))  # a file's codes are text, but years are plotted and compared as numbers
    return pd.Index(areas), pd.Index(times, name=names[-1])


def area_index(codes: pd.Index) -> pd.Index:
    """Return the index of a table with a row for each code. It has the level "area", and "time" if the codes do."""
    areas, times = split_time(codes)
    if times is None:
        return shown(areas).rename("area")
    return pd.MultiIndex.from_arrays([shown(areas), shown(times)], names=["area", "time"])
