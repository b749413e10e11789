"""Collect notes and settings on how files were read, for inclusion in the result."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from saeppl.data.files.source import looks_western
from saeppl.data.files.table import advice
from saeppl.errors import InputError, Remark


@dataclass
class Record:
    """The notes and file settings collected while reading the tables of one call."""

    notes: list[str] = field(default_factory=list)
    files: dict[str, dict[str, Any]] = field(default_factory=dict)  # how each file was read, by role

    @property
    def settings(self) -> dict[str, Any]:
        """Return the file entries for a result's settings."""
        return file_settings(self.files)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Extend any error about a column with the notes on how that column was read, which may explain it."""
        try:
            yield
        except InputError as error:
            message = str(error)
            about = [note for note in self.notes if note.startswith("Column '") and repr(note.split("'")[1]) in message]
            if not about:
                raise
            raise InputError(" ".join([message, *(note for note in about if note not in message)])) from None


def file_settings(files: Mapping[str, Any]) -> dict[str, Any]:
    """Name each file's entry for a result's settings, as in survey_file."""
    return {f"{role}_file": entry for role, entry in files.items()}


@dataclass
class Findings:
    """The notes that a reader makes while scanning rows. Only one note of each kind is kept."""

    role: str
    told: dict[str, str] = field(default_factory=dict)
    bookmark: int = 0  # the last place so far at which a reading could start, in the reader's own units

    def tell(self, kind: str, note: str) -> None:
        """Keep the note, unless there is already one of its kind."""
        self.told.setdefault(kind, note)

    def guessed_encoding(self, texts: list[str]) -> None:
        """Note that these texts were not UTF-8. Warn only if they do not look like a Western language."""
        odd = [text for text in texts if not looks_western(text)]
        note = (
            f"The {self.role} has text that is not UTF-8, and was read as Windows-1252: {(odd or texts)[0][:40]!r}. "
            f"If that is wrong, name the encoding, as in {advice(self.role, 'encoding=' + repr('cp1251'))}."
        )
        if odd and isinstance(self.told.get("encoding"), Remark):
            del self.told["encoding"]
        self.tell("encoding", note if odd else Remark(note))
