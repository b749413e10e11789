"""Bring labelled and joined codes into the same terms as another table's, so that they can be matched."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from saeppl.data.labels import SEPARATOR, Joined, Labelled, code_text
from saeppl.errors import InputError, listing


class Terms(NamedTuple):
    """Two tables' codes without labels: each labelled value has become its code, or else its label."""

    known: Sequence[Any]
    new: Sequence[Any]
    by_labels: bool


def in_same_terms(known: Sequence[Any], new: Sequence[Any], loose: Callable[[Any], Any]) -> Terms:
    """`loose` gives the form of a plain code that ignores its spelling."""
    if joined := next((code for code in (*known, *new) if isinstance(code, Joined)), None):
        left, right = ([parts_of(code, len(joined.parts)) for code in side] for side in (known, new))
        columns = [
            in_same_terms([parts[at] for parts in left], [parts[at] for parts in right], loose)
            for at in range(len(joined.parts))
        ]
        known = [Joined(parts, joined.names) for parts in zip(*(one.known for one in columns), strict=True)]
        new = [Joined(parts, joined.names) for parts in zip(*(one.new for one in columns), strict=True)]
        return Terms(known, new, any(one.by_labels for one in columns))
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
    """The parts of a joined code, or of its text as a saved result has it. Other codes get parts that match none."""
    parts = code.parts if isinstance(code, Joined) else code_text(code).split(SEPARATOR)
    return parts if len(parts) == number else [f"\0{code_text(code)}"] * number


def book_of(codes: Sequence[Any]) -> Mapping[Any, str]:
    """The value labels that these codes came with, if any."""
    return next((code.book for code in codes if isinstance(code, Labelled)), {})


def _number_labels_differently(first: Mapping[Any, str], second: Mapping[Any, str], loose: Callable) -> bool:
    """Whether a label stands for different codes in the two, as when Stata's encode was run on each file."""
    codes: list[dict[Any, set[Any]]] = [defaultdict(set), defaultdict(set)]
    for own, book in zip(codes, (first, second), strict=True):
        for code, label in book.items():
            own[loose(label)].add(loose(code))
    # A namesake under a further code is another area, and no sign of another numbering.
    taken = [{loose(code) for code in book} for book in (first, second)]
    shared = codes[0].keys() & codes[1].keys()
    moved = [label for label in shared if not codes[0][label] & codes[1][label]]
    return len(moved) > len(shared) / 2 or any(codes[0][one] & taken[1] or codes[1][one] & taken[0] for one in moved)


def _holds_labels(values: Sequence[Any], book: Mapping[Any, str], loose: Callable) -> bool:
    """Whether plain values are the book's labels rather than its codes."""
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
