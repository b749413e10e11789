"""Convert two tables' labelled or joined codes to a common form, so that they can be matched."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from saeppl.data.labels import SEPARATOR, Joined, Labelled, code_text
from saeppl.errors import InputError, listing


class Terms(NamedTuple):
    """Two tables' codes as plain values: each labelled value is replaced by its code or, if `by_labels`, its label."""

    known: Sequence[Any]
    new: Sequence[Any]
    by_labels: bool


def in_same_terms(known: Sequence[Any], new: Sequence[Any], loose: Callable[[Any], Any]) -> Terms:
    """Return both lists with their labelled values replaced by codes or by labels, whichever the tables share.

    `loose` normalises a plain code so that differences of spelling are ignored. Joined codes are converted part by
    part.
    """
    if joined := next((code for code in (*known, *new) if isinstance(code, Joined)), None):
        left, right = ([parts_of(code, len(joined.parts)) for code in side] for side in (known, new))
        columns = [
            in_same_terms([parts[position] for parts in left], [parts[position] for parts in right], loose)
            for position in range(len(joined.parts))
        ]
        known = [Joined(parts, joined.names) for parts in zip(*(column.known for column in columns), strict=True)]
        new = [Joined(parts, joined.names) for parts in zip(*(column.new for column in columns), strict=True)]
        return Terms(known, new, any(column.by_labels for column in columns))
    first, second = book_of(known), book_of(new)
    if not first and not second:
        return Terms(known, new, False)
    if first and second:
        by_labels = _number_labels_differently(first, second, loose)
    else:
        by_labels = _holds_labels(new if first else known, first or second, loose)
    attribute = "label" if by_labels else "code"
    known, new = ([getattr(code, attribute, code) for code in side] for side in (known, new))
    return Terms(known, new, by_labels)


def parts_of(code: Any, number: int) -> Sequence[Any]:
    """Return the `number` parts of a joined code, or of its text as stored in a saved result.

    A code with a different number of parts gets placeholders that match no real part.
    """
    parts = code.parts if isinstance(code, Joined) else code_text(code).split(SEPARATOR)
    return parts if len(parts) == number else [f"\0{code_text(code)}"] * number


def book_of(codes: Sequence[Any]) -> Mapping[Any, str]:
    """Return the value labels (code to label) that these codes came with, or an empty mapping."""
    return next((code.book for code in codes if isinstance(code, Labelled)), {})


def _number_labels_differently(first: Mapping[Any, str], second: Mapping[Any, str], loose: Callable) -> bool:
    """Return whether the files give the same labels different codes, as when Stata's encode was run on each."""
    codes: list[dict[Any, set[Any]]] = [defaultdict(set), defaultdict(set)]
    for codes_by_label, book in zip(codes, (first, second), strict=True):
        for code, label in book.items():
            codes_by_label[loose(label)].add(loose(code))
    # The same label under a code that the other file does not use may just be another area with the same name.
    codes_in_use = [{loose(code) for code in book} for book in (first, second)]
    shared = codes[0].keys() & codes[1].keys()
    moved = [label for label in shared if not codes[0][label] & codes[1][label]]
    return len(moved) > len(shared) / 2 or any(
        codes[0][label_text] & codes_in_use[1] or codes[1][label_text] & codes_in_use[0] for label_text in moved
    )


def _holds_labels(values: Sequence[Any], book: Mapping[Any, str], loose: Callable) -> bool:
    """Return whether plain values match the labels in `book` rather than its codes."""
    forms = {loose(value) for value in values}
    as_labels = {loose(label): loose(code) for code, label in book.items() if loose(label) in forms}
    as_codes = forms & {loose(code) for code in book}
    if len(as_labels) == len(as_codes) and any(label != code for label, code in as_labels.items()):
        raise InputError(
            f"The values {listing(values)} of one table could be the codes or the labels of the other, whose labels "
            "are numerals too. If they are the codes, read the labelled file as sp.Table(path, labels=False). If not, "
            "turn its labels into its values, as Stata's decode does."
        )
    return len(as_labels) > len(as_codes)
