"""Order codes (areas, categories, unit ids), and match them between tables."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.label_matching import Terms, book_of, in_same_terms
from saeppl.data.labels import Joined, Labelled, RichCode, code_text, labelled, time_column
from saeppl.errors import InputError, Remark, count, listing

_WHOLE_NUMBER = re.compile(r"[+-]?\d+(\.0*)?")


def _natural_order(code: Any) -> tuple[Any, ...]:
    text = code_text(code)
    pieces = re.split(r"(\d+)", text.strip().casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], text


def _highest_small_code(column: pd.Series) -> int | None:
    """Return the highest code if all are whole numbers that can index a short table, which is faster than hashing."""
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind != "i" or not len(column):
        return None
    values = column.to_numpy()
    highest = int(values.view(values.dtype.str.replace("i", "u")).max())  # read so, a negative code is too high
    return highest if highest <= min(len(values), np.iinfo(values.dtype).max) else None


def distinct_codes(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return each row's position (n,) among the distinct codes, and those codes. 7 and "7" count as one code."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.hasnans:
        index = column.cat.codes.to_numpy()
        is_used = np.bincount(index, minlength=len(column.cat.categories)) > 0
        index = index if is_used.all() else (is_used.cumsum() - 1)[index]
        codes = column.cat.categories[is_used]
    elif (highest := _highest_small_code(column)) is not None:
        values = column.to_numpy()
        is_used = np.zeros(highest + 1, dtype=bool)
        is_used[values] = True
        index = (is_used.cumsum(dtype=np.int32) - 1).take(values)
        codes = pd.Index(np.flatnonzero(is_used).astype(values.dtype))
    else:
        index, codes = pd.factorize(column)
    if isinstance(codes, pd.CategoricalIndex):
        codes = codes.astype(codes.categories.dtype)
    if codes.dtype == object:
        _, first, merged = np.unique([code_text(code) for code in codes], return_index=True, return_inverse=True)
        return merged[index], codes[first]
    return index, codes


def index_codes(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return each row's position (n,) among the distinct codes, and those codes in natural order (2 before 10)."""
    index, codes = distinct_codes(column)
    if pd.api.types.is_integer_dtype(codes) and codes.min() >= 0:
        order = np.argsort(codes)
    else:
        keys = [_natural_order(code) for code in codes]
        order = np.array(sorted(range(len(codes)), key=keys.__getitem__))
    if (np.diff(order) > 0).all():
        return index.astype(np.int32, copy=False), codes
    return np.argsort(order).astype(np.int32).take(index), codes[order]


def _loose_form(code: Any, decimals: bool) -> Any:
    """Normalise a code so that case, padding and leading zeros are ignored when it is compared."""
    if isinstance(code, Real | np.bool_):
        return code
    if isinstance(code, Joined):
        return tuple(_loose_form(part, decimals) for part in code.parts)
    if isinstance(code, Labelled):
        return _loose_form(code.code, decimals)
    text = " ".join(unicodedata.normalize("NFKC", str(code)).casefold().split())
    if _WHOLE_NUMBER.fullmatch(text):
        return int(text.partition(".")[0])
    if decimals and re.fullmatch(r"[+-]?\d*\.\d+", text):
        return float(text)
    return {"true": 1, "false": 0}.get(text, text)


def lookalikes(codes: Sequence[Any]) -> list[Any]:
    """Return the codes that differ from another only in case, spaces, leading zeros or a final point."""
    forms = [
        _loose_form(code.rstrip(". ") or code if isinstance(code, str) else code, decimals=False) for code in codes
    ]
    uses = Counter(forms)
    return [code for code, form in zip(codes, forms, strict=True) if uses[form] > 1]


def lookalike_notes(areas: pd.Index, role: str) -> list[str]:
    """Return a note if some of a table's area codes may be two spellings of the same area."""
    alike = lookalikes(list(areas)) if areas.dtype.kind == "O" else []
    note = (
        f"The {role} has area codes that differ only in case, spaces, points or zeros: {listing(alike)}. They were "
        "kept apart. If they are one area, spell it one way."
    )
    return [note] if alike else []


@dataclass(frozen=True)
class Match:
    """The result of matching new codes to known ones. A code's loose form ignores case, padding and leading zeros."""

    position: Array  # of each new code among the known ones, or -1
    respelt: list[tuple[Any, Any]]  # pairs (known, new) that are equal only in loose form
    ambiguous: list[tuple[list[Any], list[Any]]]  # groups (known, new) that are equal in loose form


def _same_terms(known: Sequence[Any], new: Sequence[Any]) -> Terms:
    return in_same_terms(known, new, lambda code: _loose_form(code, decimals=False))


def match_codes(known: Sequence[Any], new: Sequence[Any]) -> Match:
    """Find each new code among the known ones.

    Codes match exactly where possible. Otherwise case, padding and leading zeros are ignored, provided that the match
    is then one to one. A labelled value matches by its code or by its label, whichever the other table holds.
    """
    given = known, new
    known, new, by_labels = _same_terms(known, new)
    exact = {code_text(code): index for index, code in enumerate(known)}
    for labels in (known, new) if by_labels else ():  # a label that several codes share identifies none
        exact |= {text: -1 for text, uses in Counter(map(code_text, labels)).items() if uses > 1}
    position = np.array([exact.get(code_text(code), -1) for code in new], dtype=np.intp)
    if len(known) == len(new) and (position >= 0).all():
        return Match(position, [], [])
    # As text, "1.1" and "1.10" are different codes. They are alike only if a table holds numbers.
    decimals = any(isinstance(code, Real) for code in (*known, *new))
    groups: dict[Any, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for side, codes in enumerate((known, new)):
        for index, code in enumerate(codes):
            groups[_loose_form(code, decimals)][side].append(index)
    respelt = []
    ambiguous = []
    for known_indices, new_indices in groups.values():
        if not known_indices or not new_indices or sorted(position[new_indices]) == known_indices:
            continue
        if len(known_indices) == len(new_indices) == 1:
            position[new_indices] = known_indices
            respelt.append((known[known_indices[0]], new[new_indices[0]]))
        else:
            ambiguous.append(([given[0][index] for index in known_indices], [given[1][index] for index in new_indices]))
    return Match(position, respelt, ambiguous)


def matched_by_labels(known: Sequence[Any], new: Sequence[Any]) -> bool:
    """Return whether `match_codes` uses the value labels, because the tables do not share their codes."""
    return _same_terms(known, new).by_labels


def labelled_like(codes: pd.Index, known: pd.Index) -> pd.Index:
    """Return plain `codes` with the value labels that `known` came with, including labels that `known` never uses."""
    if not any(isinstance(code, RichCode) for code in known[:1]):
        return codes
    if isinstance(known[0], Joined):
        if not all(isinstance(code, Joined) and len(code.parts) == len(known[0].parts) for code in codes):
            return codes
        columns = [
            labelled_like(*(pd.Index([code.parts[index] for code in side], dtype=object) for side in (codes, known)))
            for index in range(len(known[0].parts))
        ]
        return pd.Index([Joined(parts, codes[0].names) for parts in zip(*columns, strict=True)], dtype=object)
    distinct = list(dict.fromkeys(codes.tolist()))
    book = book_of(list(known))
    if any(isinstance(code, RichCode) for code in distinct) or matched_by_labels(list(known), distinct):
        return codes
    labels = list(book.values())
    position = match_codes(list(book), distinct).position
    label_by_code = {code: labels[index] for code, index in zip(distinct, position, strict=True) if index >= 0}
    by_code = dict(zip(distinct, labelled(distinct, label_by_code), strict=True))
    return (
        pd.Index([by_code[code] for code in codes.tolist()], dtype=object, name=codes.name) if label_by_code else codes
    )


def positions_among(known: pd.Index, new: pd.Index) -> Array:
    """Return each new code's position among the known ones, or -1.

    The result is that of `match_codes`, but faster when both sides are integers or agree exactly.
    """
    integers = all(pd.api.types.is_integer_dtype(side) for side in (known, new))
    if integers or known.dtype == new.dtype != object:
        position = known.get_indexer(new)
        if integers or (position >= 0).sum() == len(known):
            return position
    return match_codes(list(known), list(new)).position


def pair_areas(survey: pd.Index, population: pd.Index) -> tuple[Array, list[str]]:
    """Return each population area's position (A,) in the survey, or -1 if unsampled, and notes for the user."""
    match = match_codes(list(survey), list(population))
    if match.ambiguous:
        in_survey, in_population = ([code for group in match.ambiguous for code in group[side]] for side in (0, 1))
        raise InputError(
            "Some area codes share a label or differ only in case, spaces or zeros, and cannot be paired one to one. "
            f"The survey has {listing(in_survey)}; the population has {listing(in_population)}. "
            "Spell each area the same way in both tables."
        )
    notes = lookalike_notes(population, "population")
    if matched_by_labels(list(survey), list(population)):
        note = "The areas were matched by their value labels, since the two tables do not share their codes."
        notes.append(note if book_of(list(survey)) and book_of(list(population)) else Remark(note))
    if match.respelt:
        in_survey, in_population = (list(side) for side in zip(*match.respelt, strict=True))
        notes.append(
            f"Matched {count(len(in_survey), 'area code')} by ignoring case, spaces and leading zeros: "
            f"{listing(in_survey)} in the survey to {listing(in_population)} in the population."
        )
    return match.position, notes


def match_areas(survey: pd.Index, population: pd.Index) -> tuple[Array, list[str]]:
    """Pair areas as `pair_areas` does, but raise if none match, and note survey areas that the population lacks."""
    position, notes = pair_areas(survey, population)
    if (position < 0).all():
        raise InputError(
            f"The survey and the population have no area in common. The survey has {listing(survey)}; "
            f"the population has {listing(population)}. Check that both use the same area codes."
        )
    survey_only = survey[~np.isin(np.arange(len(survey)), position)]
    if len(survey_only):
        unsampled = population[position < 0]
        notes.append(
            f"The population lacks {count(len(survey_only), 'survey area')} ({listing(survey_only)}); "
            "such areas help the fit but get no estimate."
            + (f" Check that none is a misspelling of unsampled {listing(unsampled)}." if len(unsampled) else "")
        )
    return position, notes


def one_row_per_area(areas: pd.Series, role: str) -> None:
    """Raise an InputError if any area appears more than once."""
    if areas.duplicated().any():
        each = "area and time" if time_column(areas.name) else "area"  # type: ignore[arg-type]
        raise InputError(
            f"The {role} must have one row per {each}, but repeats {listing(areas[areas.duplicated()].unique())}."
        )
