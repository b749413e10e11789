"""Decide how a column is read, from its own cells and from what it is used for; then read it that way."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from saeppl.data.files.cells import NOT_AVAILABLE, tidy_cells, undressed
from saeppl.data.files.evidence import Evidence, is_among, is_text
from saeppl.data.files.table import OTHER_MARK, advice
from saeppl.data.labels import code_text
from saeppl.errors import InputError, Remark, count, listing

# What a column is used for, which decides how its text is read:
#   code      stays exactly as written;
#   category  becomes numeric only if that keeps its spelling;
#   value     becomes numeric if it can;
#   number    is like a value, but is known to be needed as a number;
#   spare     is only copied to the output, so nothing in it is an error.
Use: TypeAlias = Literal["code", "category", "value", "number", "spare"]

_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Reading:
    """How one column's cells become values. It is the same for every portion of a file."""

    kind: Literal["as stored", "text", "boolean", "whole numbers", "numbers"]
    missing: tuple[str, ...] = ()
    decimal: str = "."
    has_thousands: bool = False  # marked by whichever of point and comma is not the decimal mark
    is_dressed: bool = False  # with flags, units, spaces between thousands or a printer's minus sign
    is_untidy: bool = False

    def apply(self, column: pa.ChunkedArray) -> pa.ChunkedArray:
        """Convert a column of raw cells into values."""
        if self == Reading("as stored"):
            return column
        return pa.chunked_array([self._values(cells) for cells in column.chunks])

    def _values(self, cells: pa.Array) -> pa.Array:
        if pa.types.is_struct(cells.type):
            text = self._values(cells.field("text"))
            stored = self._without_missing(cells.field("number"))
            if self.kind == "text":
                stored = pa.array([None if one is None else code_text(one) for one in stored.to_pylist()], pa.string())
            return pc.coalesce(text.cast(stored.type), stored)
        if pa.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        cells = self._without_missing(tidy_cells(cells) if self.is_untidy else cells)
        if self.kind in ("as stored", "text"):
            return cells
        if self.kind == "boolean":
            return pc.equal(pc.utf8_lower(cells), "true")
        if self.is_dressed:
            cells = undressed(cells)
        if self.has_thousands:
            cells = pc.replace_substring(cells, OTHER_MARK[self.decimal], "")
        if self.decimal == ",":
            cells = pc.replace_substring(cells, ",", ".")
        if self.kind == "whole numbers":
            with suppress(pa.ArrowInvalid):  # as for +5 or 1e3
                return self._without_missing(cells.cast(pa.int64()))
        return self._without_missing(cells.cast(pa.float64()))

    def _without_missing(self, cells: pa.Array) -> pa.Array:
        return pc.if_else(is_among(cells, self.missing), None, cells) if self.missing else cells

    def __str__(self) -> str:
        details = [
            *["decimal comma"] * (self.decimal == "," and self.kind == "numbers"),
            *[f"thousands {_MARK_NAMES[OTHER_MARK[self.decimal]]}"] * self.has_thousands,
            *[f"missing {listing(filter(None, self.missing))}"] * any(self.missing),
        ]
        return "; ".join([self.kind, *details])


@dataclass(frozen=True)
class Column:
    """Everything needed to decide how one column is read."""

    name: str
    role: str
    use: Use
    evidence: Evidence
    stated_mark: str | None  # the decimal mark that the user gave
    usual_mark: str | None  # the one that goes with the file's separator

    def decide(self, stored: pa.DataType) -> tuple[Reading, list[str]]:
        """Choose the `Reading` for a column of this Arrow type, and return it with notes on any assumptions."""
        evidence = self.evidence
        seen = self.evidence.examples
        has_text = is_text(stored) or pa.types.is_struct(stored)
        if evidence.is_typed or not has_text:
            missing = evidence.declared if evidence.n_declared else None
            reading = Reading("as stored", missing or (), is_untidy="untidy" in seen)
            notes = list[str]()
        elif self._holds_figures():
            try:
                reading, notes = self._as_figures()
            except InputError:
                if self.use in ("value", "number"):
                    raise
                reading, notes = self._as_text()
        else:
            reading, notes = self._as_text()
        if evidence.n_declared:
            notes.append(
                Remark(self._about_column(f"has a value declared missing in {count(evidence.n_declared, 'row')}."))
            )
        if reading.is_untidy and reading.kind in ("text", "as stored"):
            untidy = f"was read without outer spaces and with accents in one form, as for {seen['untidy'][:40]!r}."
            notes.append(Remark(self._about_column(untidy)))
        return reading, notes

    def _about_column(self, text: str) -> str:
        return f"Column {self.name!r} of the {self.role} {text}"

    def _holds_figures(self) -> bool:
        seen = self.evidence.examples
        units = [trait for trait in seen if trait.startswith("unit ")]
        if "figure" not in seen or "text" in seen or "boolean" in seen or len(units) > 1 or self.use == "code":
            return False
        if self.use == "category":
            has_letters = any(len(symbol) == 1 and symbol.isalpha() for symbol in self.evidence.symbols)
            return not has_letters and not seen.keys() & {"spelling", "dressed", "thousands .", "thousands ,"}
        if self.use == "value" and "flag" in seen and not seen.keys() & {"no flag", "decimal .", "decimal ,"}:
            return False  # such as 1 a, 1 b and 2 a
        return self.use != "spare" or "leading zero" not in seen

    def _as_figures(self) -> tuple[Reading, list[str]]:
        seen = self.evidence.examples
        symbols = list(self.evidence.symbols)
        mark, notes = self._decimal_mark()
        grouped = seen.get(f"thousands {OTHER_MARK[mark]}") or seen.get(f"either {OTHER_MARK[mark]}")
        has_decimals = seen.keys() & {f"decimal {mark}", f"either {mark}", f"thousands {OTHER_MARK[mark]}"}
        reading = Reading(
            "numbers" if has_decimals else "whole numbers",
            missing=(*symbols, *(self.evidence.declared or ())),
            decimal=mark,
            has_thousands=bool(grouped),
            is_dressed="dressed" in seen,
            is_untidy="untidy" in seen,
        )
        if "flag" in seen:
            notes.append(
                self._about_column(f"has flags beside its figures, as in {seen['flag']!r}. They were ignored.")
            )
        for example in dict.fromkeys(filter(None, [grouped, seen.get("dressed"), seen.get("decimal ,")])):
            value = code_text(reading._values(pa.array([example]))[0].as_py())
            notes.append(Remark(self._about_column(f"has numbers such as {example!r}, which was read as {value}.")))
        return reading, [*notes, *self._missing_note(symbols, "")]

    def _decimal_mark(self) -> tuple[str, list[str]]:
        """Return the column's decimal mark and any notes, or raise an InputError if the cells leave it ambiguous."""
        seen = self.evidence.examples
        stated = self.stated_mark
        proofs = {mark: seen.get(f"decimal {mark}") or seen.get(f"thousands {OTHER_MARK[mark]}") for mark in ".,"}
        proven = [mark for mark in ".," if proofs[mark]]
        unclear = [mark for mark in ".," if f"either {mark}" in seen]
        if len(proven) == 2:
            raise InputError(
                self._about_column(
                    f"mixes decimal points and commas, as in {listing(proofs.values())}. Use one of them."
                )
            )
        if stated and proven and proven != [stated] and unclear:
            clash = (
                f"has {proofs[proven[0]]!r}, which does not fit the decimal {_MARK_NAMES[stated]} that was asked for."
            )
            raise InputError(self._about_column(clash))
        if not unclear or stated:
            return (proven or [stated or "."])[0], []
        if proven:
            other = OTHER_MARK[proven[0]]
            if other in unclear and f"thousands {other}" not in seen:
                raise self._ambiguous(other)
            return proven[0], []
        mark = unclear[0]
        # A program that writes 950 without decimals would never write 12.340 with a needless zero.
        is_grouped = "under 1000" in seen and "ends in zero" in seen and "over 999" not in seen
        if len(unclear) == 2 or (is_grouped and mark == self.usual_mark):
            raise self._ambiguous(mark)
        example = seen[f"either {mark}"]
        if is_grouped:
            found = (
                f"has numbers such as {example!r} and {seen['under 1000']!r}, so its {_MARK_NAMES[mark]}s were taken"
            )
            return OTHER_MARK[mark], [
                self._about_column(f"{found} to mark thousands. If not, {self._option_advice('decimal', mark)}.")
            ]
        if mark != self.usual_mark:
            raise self._ambiguous(mark)
        if mark == ".":
            return mark, []
        note = f"has numbers such as {example!r}, whose comma was taken to mark decimals."
        return mark, [self._about_column(f"{note} If it marks thousands, {self._option_advice('thousands', mark)}.")]

    def _option_advice(self, option: str, value: object) -> str:
        return f"give {advice(self.role, f'{option}={value!r}')}"

    def _ambiguous(self, mark: str) -> InputError:
        example = self.evidence.examples[f"either {mark}"]
        return InputError(
            self._about_column(
                f"has numbers such as {example!r} in {count(self.evidence.n_unclear[mark], 'row')}, whose "
                f"{_MARK_NAMES[mark]} could mark thousands or decimals. "
                f"To say which, {self._option_advice('thousands', mark)} or {advice(self.role, f'decimal={mark!r}')}."
            )
        )

    def _as_text(self) -> tuple[Reading, list[str]]:
        evidence = self.evidence
        seen = self.evidence.examples
        symbols = [symbol for symbol in evidence.symbols if len(symbol) > 1 or (symbol and not symbol.isalpha())]
        is_boolean = "boolean" in seen and not seen.keys() & {"text", "figure"} and self.use != "code"
        is_numerals = "figure" in seen and not seen.keys() & {"text", "boolean", "lettered"}
        # Among two-letter country codes, NA is Namibia rather than a missing value.
        could_be_namibia = "two capitals" in seen and "words" not in seen
        if is_boolean or (is_numerals and evidence.declared is None):
            missing = list(filter(None, evidence.symbols)) if is_boolean else symbols
        elif evidence.declared is None and self.use != "code":
            missing = [
                candidate
                for candidate in symbols
                if candidate in NOT_AVAILABLE and not (candidate == "NA" and could_be_namibia)
            ]
        else:
            missing = []
        notes = self._missing_note(
            missing, "" if is_boolean else f" To keep such cells, {self._option_advice('missing', [])}."
        )
        if (kept := [symbol for symbol in symbols if symbol not in missing]) and self.use != "spare":
            note = self._about_column(
                f"has {listing(kept)}, which was kept as a value of its own. If it stands for a missing one, "
                f"{self._option_advice('missing', kept[:1])}."
            )
            notes.append(Remark(note) if self.use == "code" or evidence.declared == () else note)
        if self.use in ("value", "number") and "figure" in seen and "text" in seen:
            stray = seen["text"][:40]
            because = f"was read as text, because of cells such as {stray!r}."
            notes.append(
                Remark(
                    self._about_column(f"{because} If that means no figure, {self._option_advice('missing', [stray])}.")
                )
            )
        blank = [""] * (is_boolean and "" in evidence.symbols)
        absent = (*blank, *missing, *(evidence.declared or ()))
        return Reading("boolean" if is_boolean else "text", absent, is_untidy="untidy" in seen), notes

    def _missing_note(self, symbols: list[str], remedy: str) -> list[str]:
        if not (symbols := list(filter(None, symbols))):
            return []
        rows = count(sum(self.evidence.symbols[symbol] for symbol in symbols), "row")
        note = self._about_column(f"has {listing(symbols)} in {rows}, which was read as missing.{remedy}")
        return [Remark(note) if self.use == "spare" else note]
