"""Read Stata, SPSS and SAS files. Each is read whole, and its own missing-value declarations are respected."""

from __future__ import annotations

import codecs
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import pandas as pd
import pyarrow as pa

from saeppl.data.files.cells import tidy
from saeppl.data.files.format import WHOLE, Format, Piece
from saeppl.data.files.notes import Findings
from saeppl.data.files.source import Source, decode
from saeppl.data.files.table import Table
from saeppl.data.labels import code_text

READERS = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xport"}


@dataclass(frozen=True)
class StatisticalFile(Format):
    """A Stata, SPSS or SAS file, read with pyreadstat."""

    source: Source
    encoding: str | None
    uses_labels: bool

    options: ClassVar[Collection[str]] = ("encoding", "labels")

    @staticmethod
    def tables(source: Source, table: Table, expected: Collection[str], role: str) -> dict[str, Format]:
        """Return the file's one table."""
        return {"": StatisticalFile(source, table.encoding, table.labels)}

    @cached_property
    def _metadata(self) -> tuple[Any, bool]:
        """Return the file's metadata, and whether its text was left undecoded."""
        return self._read(lambda as_bytes: {"metadataonly": True})[1:]

    @property
    def names(self) -> Sequence[str]:
        """Return the decoded column names."""
        metadata, as_bytes = self._metadata
        return [self._text(name, as_bytes) for name in metadata.column_names]

    @property
    def settings(self) -> dict[str, Any]:
        """Return whether value labels are used."""
        return {"value_labels": self.uses_labels}

    def labels(self, name: str) -> Mapping[Any, str]:
        """Return a column's value labels by code, without those that are blank or only repeat the code."""
        metadata, as_bytes = self._metadata
        stored = metadata.variable_value_labels.get(metadata.column_names[self.names.index(name)], {})
        book = {}
        for code, label in stored.items() if self.uses_labels else ():
            code = tidy(self._text(code, as_bytes)) if isinstance(code, str) else code
            text = tidy(self._text(label, as_bytes))
            if text and text != code_text(code):  # ages are often labelled with themselves
                book[code] = text
        return book

    def chunks(self, wanted: Sequence[str], findings: Findings, piece: Piece = WHOLE) -> Iterator[pa.Table]:
        """Yield the wanted columns as one chunk."""
        places = [self.names.index(name) for name in wanted]

        def options(as_bytes: bool) -> dict[str, Any]:
            metadata, was_bytes = self._metadata
            if as_bytes != was_bytes:
                metadata = self._read_as(as_bytes, metadataonly=True)[1]
            return {"usecols": [metadata.column_names[place] for place in places]}

        frame, _, as_bytes = self._read(options)
        columns = dict(zip(sorted(places), frame.columns, strict=True))
        yield pa.table(
            [self._column(frame[columns[position]], as_bytes, findings) for position in places], names=list(wanted)
        )
        metadata, as_bytes = self._metadata
        books = [metadata.variable_value_labels.get(metadata.column_names[place], {}) for place in places]
        self._note_guessed_encoding([label for book in books for label in book.values()], as_bytes, findings)

    def _read(self, options: Any) -> tuple[pd.DataFrame, Any, bool]:
        """Return the data, the metadata and whether the text was left undecoded.

        Stata does not record an encoding, and other files may record a wrong one, so `_text` may have to decode it.
        """
        if self.source.suffix != ".dta" and self.encoding is None:
            with suppress(ValueError):
                return *self._read_as(False, **options(False)), False
        return *self._read_as(True, **options(True)), True

    def _read_as(self, as_bytes: bool, **options: Any) -> tuple[pd.DataFrame, Any]:
        import pyreadstat

        if as_bytes and self.source.suffix != ".por":
            options["encoding"] = "ISO-8859-1"  # maps bytes to characters one to one, so they can be recovered
        try:
            with self.source.on_disk() as path:
                return getattr(pyreadstat, f"read_{READERS[self.source.suffix]}")(str(path), **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise ValueError(str(error)) from error

    def _text(self, stored: str, as_bytes: bool) -> str:
        if not as_bytes or stored.isascii():
            return stored
        raw = stored.encode("latin-1")
        return codecs.decode(raw, self.encoding, "replace") if self.encoding else decode(raw)

    def _note_guessed_encoding(self, stored: list[str], as_bytes: bool, findings: Findings) -> None:
        if as_bytes and self.encoding is None:
            texts = {one.encode("latin-1"): self._text(one, True) for one in stored}
            if guessed := [text for raw, text in texts.items() if text.encode() != raw]:
                findings.guessed_encoding(guessed)

    def _column(self, column: pd.Series, as_bytes: bool, findings: Findings) -> pa.Array:
        values = pa.array(column, from_pandas=True)
        if pa.types.is_floating(values.type):
            with suppress(pa.ArrowInvalid):
                return values.cast(pa.int64())
        if not (pa.types.is_string(values.type) or pa.types.is_large_string(values.type)):
            return values
        index, distinct = pd.factorize(column)
        self._note_guessed_encoding(list(distinct), as_bytes, findings)
        texts = pa.array([self._text(one, as_bytes) for one in distinct], pa.string())
        return texts.take(pa.array(index, mask=index < 0))
