"""Open a plain, compressed or zipped file as bytes, and decode text of unknown encoding."""

from __future__ import annotations

import lzma
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO

import pyarrow as pa

_COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".lz4")
# Western languages seldom put three accented letters in a row, or these signs within a word.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[\x80-\x9f]|[a-z][¡-©«-³µ-¹»-¿ƒ‚„†‡ˆ‰‹˜›][a-z]")


@dataclass(frozen=True)
class Source:
    """A file on disk, or one member of a zip archive."""

    path: Path
    member: str | None = None  # the file's name within a zip archive

    @property
    def is_packed(self) -> bool:
        """Return whether the bytes must be unpacked before they are read."""
        return self.member is not None or self.path.suffix.lower() in _COMPRESSED

    @property
    def suffix(self) -> str:
        """Return the extension that names the format, such as ".csv" for census.csv.gz."""
        name = PurePath((self.member or self.path.name).lower())
        return (name.with_suffix("") if self.member is None and self.is_packed else name).suffix

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the unpacked bytes as a stream."""
        ending = self.path.suffix.lower()
        if self.member is not None:
            with zipfile.ZipFile(self.path) as archive:
                if archive.getinfo(self.member).flag_bits & 1:
                    raise ValueError("the archive has a password. Unpack it first")
                with archive.open(self.member) as stream:
                    yield stream
        elif ending == ".xz":
            with lzma.open(self.path) as unpacked:
                yield unpacked
        else:
            codec = {".gz": "gzip", ".zst": "zstd"}.get(ending, ending[1:]) if self.is_packed else None
            with self.path.open("rb") as file:
                yield file if codec is None else pa.input_stream(file, compression=codec)

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """Provide a path to the unpacked bytes, for a reader that cannot take a stream."""
        if not self.is_packed:
            yield self.path
            return
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / f"table{self.suffix}"
            with self.open() as stream, path.open("wb") as copy:
                shutil.copyfileobj(stream, copy)
            yield path


def sources_in(path: Path) -> list[Source]:
    """Return a source for each file in a zip archive, or a single source for any other path."""
    if path.suffix.lower() != ".zip" or path.is_dir():
        return [Source(path)]
    with zipfile.ZipFile(path) as archive:
        names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    return [Source(path, name) for name in names if not PurePath(name).name.startswith(".")]


def decode(raw: bytes) -> str:
    """Read text of no stated encoding: as UTF-8 if it is that, and otherwise as Windows-1252."""
    for encoding in ("utf-8", "cp1252"):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return raw.decode("latin-1")


def looks_western(text: str) -> bool:
    """Return whether text decoded as Windows-1252 looks like a Western language, so that the guess is plausible."""
    return not _NOT_WESTERN.search(text)
