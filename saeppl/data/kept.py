"""The columns that a saved fit keeps of its survey, which stand in for the table once the fit is reopened."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd

from saeppl.data.files.layout import name_key
from saeppl.data.labels import JoinedName, join_columns
from saeppl.errors import InputError


@dataclass(frozen=True, eq=False)
class KeptColumns:
    """Some columns of a survey, as they were read. A file's "01" is 1 as a value and "01" as a code."""

    values: pd.DataFrame
    codes: pd.DataFrame  # a column that only one of the two frames has serves both uses
    left_out: Sequence[str]  # only the names of the survey's other columns
    from_file: bool  # a file's names match whatever their case and spaces

    def names(self, asked: Sequence[str] = ()) -> list[str]:
        """Return the names of the columns, spelt as in `asked`."""
        own = list(dict.fromkeys([*self.values, *self.codes]))
        spellings = {self._among(own, name): name for name in asked}
        return [name if name in asked else spellings.get(name, name) for name in own]

    def refuse_if_left_out(self, name: str) -> None:
        """Raise an error if the survey had this column and the saved fit does not."""
        if self._among(self.names(), name) is None and self._among(self.left_out, name) is not None:
            raise InputError(
                f"This needs the survey's column {name!r}, which the saved fit does not hold. Fit the model to the "
                f"survey again, and save it with keep={name!r}."
            )

    def frame(self, wanted: Sequence[str], codes: Collection[str]) -> pd.DataFrame:
        """Return the wanted columns, with those in `codes` as codes."""

        def column(name: str, is_code: bool) -> pd.Series:
            own = self._among(self.names(), name)
            return (self.codes if own not in self.values or (is_code and own in self.codes) else self.values)[own]

        return pd.DataFrame(
            {
                name: join_columns([column(part, True) for part in name.parts], name.parts)
                if isinstance(name, JoinedName)
                else column(name, name in codes)
                for name in wanted
            }
        )

    def _among(self, names: Sequence[str], name: str) -> str | None:
        alike = [one for one in names if self.from_file and name_key(str(one)) == name_key(str(name))]
        return name if name in names else alike[0] if len(alike) == 1 else None
