"""The container of a .saeppl file: a zip archive of one JSON document and its NumPy arrays."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from saeppl.core.arrays import Array
from saeppl.errors import InputError

FORMAT = 1
SUFFIX = ".saeppl"
_DOCUMENT = "saeppl.json"


class Unknown(Exception):
    """The file names something that this release does not have. The message says what."""


@dataclass(frozen=True)
class Archive:
    """The parts of a file."""

    document: Mapping[str, Any]  # plain JSON
    arrays: Mapping[str, Array]  # by their names in the archive

    def write(self, file: BinaryIO) -> None:
        """Write the parts, after the numbers of the format and of this release."""
        document = {"format": FORMAT, "release": version("saeppl"), **self.document}
        with zipfile.ZipFile(file, "w") as archive:
            with archive.open(_entry(_DOCUMENT), "w") as part:
                part.write(json.dumps(document, allow_nan=False, indent=1).encode())
            for name, array in self.arrays.items():
                with archive.open(_entry(name), "w", force_zip64=array.nbytes > 1 << 30) as part:
                    np.lib.format.write_array(part, array, allow_pickle=False)

    @staticmethod
    def read(path: Path) -> Archive:
        """Read every part, so that the archive's checksums reveal any damage."""
        name = repr(str(path))
        if not path.is_file():
            raise InputError(f"{name} is a folder, not a file." if path.is_dir() else f"There is no file {name}.")
        foreign = InputError(f"{name} is not a fit or a result that saeppl saved as a {SUFFIX} file.")
        with path.open("rb") as file:
            if file.read(2) != b"PK" and path.suffix.lower() != SUFFIX:
                raise foreign
            with explaining_damage(path), zipfile.ZipFile(file) as archive:
                if _DOCUMENT not in archive.namelist():
                    raise foreign
                document = json.loads(archive.read(_DOCUMENT))
                if document["format"] > FORMAT:
                    raise InputError(
                        f"{name} has stored format {document['format']}, from saeppl {document.get('release')}. This "
                        f"release reads formats up to {FORMAT}. Upgrade saeppl to open it."
                    )
                arrays = {
                    part: np.lib.format.read_array(io.BytesIO(archive.read(part)), allow_pickle=False)
                    for part in archive.namelist()
                    if part.endswith(".npy")
                }
        return Archive(document, arrays)


def _entry(name: str) -> zipfile.ZipInfo:
    """Describe a compressed part without a date, so that the same contents give the same file."""
    entry = zipfile.ZipInfo(name)
    entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
    return entry


@contextmanager
def explaining_damage(path: Path) -> Iterator[None]:
    """Turn a failure to make sense of the file's contents into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except Unknown as error:
        raise InputError(
            f"{str(path)!r} has {error}, which this release does not know. It probably comes from a newer one, so "
            "upgrade saeppl to open it."
        ) from None
    except Exception as error:  # zipfile, zlib, json, NumPy and pandas each have several errors for bad contents
        raise InputError(
            f"{str(path)!r} is damaged or incomplete ({type(error).__name__}: {error}). Copy it again from its "
            "source, or save it again."
        ) from error
