"""`saeppl.Table`: a file's path, with the options that say how to read it."""

from __future__ import annotations

import codecs
import os
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Integral, Real
from typing import Any

from saeppl.data.labels import code_text
from saeppl.errors import InputError

OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True, repr=False)
class Table:
    """A file and how to read it, for use wherever a path is taken.

    A bare path serves for most files. These options settle what a file leaves open.

    Parameters
    ----------
    path
        The file, or a folder of Parquet files.
    sheet
        The name of a workbook's sheet, or of a file within a zip archive. A number counts them from 1.
        By default it is the one that has the columns.
    skip
        The number of lines or rows above the header.
    missing
        The values that stand for no figure, such as `[-99, "refused"]`, or such lists by column. Once it is
        given, `NA` among text is missing only if it is listed.
    decimal, thousands
        The decimal mark, "." or ","; and the mark between thousands. Either settles how 1.234 is read.
    encoding
        The text's encoding, such as "cp1251". UTF-8, UTF-16 and Windows-1252 need none.
    labels
        False ignores the value labels of a Stata or SPSS file, and reads only the codes.

    Examples
    --------
    >>> import saeppl as sp
    >>> sp.Table("survey.csv", thousands=".", missing=[-99])
    Table('survey.csv', missing=[-99], thousands='.')
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    sheet: str | int | None = None
    skip: int | None = None
    missing: Any = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    labels: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise InputError(
                f"Table takes the path of a file, not a {type(self.path).__name__}. Give a frame as it is."
            )
        if self.skip is not None and (not isinstance(self.skip, Integral) or self.skip < 0):
            raise InputError(f"skip must be the number of lines above the header, not {self.skip!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.thousands not in (None, ".", ",", " ", "\xa0", "\u202f", "'", "’"):
            raise InputError(f"thousands must be ',', '.', a space or an apostrophe, not {self.thousands!r}.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError(f"decimal and thousands must differ, but both are {self.decimal!r}.")
        if not isinstance(self.labels, bool):
            raise InputError(f"labels must be True or False, not {self.labels!r}.")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError):
                raise InputError(
                    f"encoding must name one such as 'utf-8', 'cp1251' or 'shift_jis', not {self.encoding!r}."
                ) from None
        for values in self.missing.values() if isinstance(self.missing, Mapping) else [self.missing]:
            _texts(values)

    @property
    def _given(self) -> dict[str, Any]:
        """Return the options that differ from their defaults."""
        options = fields(self)[1:]
        return {
            option.name: getattr(self, option.name)
            for option in options
            if getattr(self, option.name) is not option.default
        }

    @property
    def _decimal_mark(self) -> str | None:
        return self.decimal or OTHER_MARK.get(self.thousands or "")

    def _missing_in(self, column: str) -> tuple[str, ...] | None:
        """Return the values declared missing in a column, or None if the user declared nothing for it."""
        values = self.missing.get(column) if isinstance(self.missing, Mapping) else self.missing
        return None if values is None else _texts(values)

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._given.items())
        return f"Table({str(self.path)!r}{options})"


def _texts(values: Any) -> tuple[str, ...]:
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if values is not None and not all(isinstance(value, str | Real) for value in listed):
        raise InputError(f"missing must list texts or numbers, as in [-99, 'refused'], not {values!r}.")
    return tuple(code_text(value).strip() for value in listed)


def advice(role: str, option: str) -> str:
    """Return the code that sets an option on this role's table. The command line rewrites it as a flag."""
    return f"sp.Table({role.split()[-1]}, {option})"
