"""Write tables and plots to files. A write that fails leaves no partial file."""

from __future__ import annotations

import os
import re
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from saeppl.errors import InputError, count, listing, warn

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_FIGURES = (
    "estimate",
    "mse",
    "cv",
    "lower",
    "upper",
    "n_sample",
    "n_population",
    "direct",
    "figure",
    "model",
    "adjustment",
)

# A signed number, such as the area code -9, is harmless and stays as it is.
_FORMULA = re.compile(r"\s*(?![+-]\d+(\.\d+)?\s*\Z)[=+\-@]")


def check_destination(path: Path, suffixes: Collection[str], inputs: Iterable[Path] = ()) -> None:
    """Raise an error if `path` cannot be written, has the wrong suffix, or would change one of the `inputs`.

    Call it before a long run, so that the run is not wasted.
    """
    name = repr(str(path))
    if path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {name}: its name must end in {' or '.join(suffixes)}.")
    target = _followed(path)
    for source in filter(Path.exists, inputs):
        if (target.exists() and target.samefile(source)) or target.is_relative_to(_followed(source)):
            raise InputError(f"Writing {name} would change the input {str(source)!r}. Choose another name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {name}: there is no folder {str(target.parent)!r}.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {name}: it is a folder or a device, not a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {name}: it is read-only.")
    with _draft_beside(path) as draft:
        draft.touch()


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV (UTF-8, full precision, empty cells for NaN) or Parquet, by the name's ending."""
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    check_destination(path, (".csv", ".parquet"))
    as_csv = path.suffix.lower() == ".csv"
    table = with_plain_labels(table)
    columns = pa.Table.from_pandas(_without_formulas(table) if as_csv else table, preserve_index=False)
    with replacing(path) as file:
        (pyarrow.csv.write_csv if as_csv else pyarrow.parquet.write_table)(columns, file)


def with_plain_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with only the column types that every file format can hold.

    Age bands, periods, tuples and columns of mixed types become text. An area code that is held as a float becomes a
    whole number, so that it is written with all its digits. Times that are all at midnight become dates.
    """
    import pandas as pd

    from saeppl.data.codes import code_text

    columns = {}
    for name, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = pd.Series(column.tolist(), index=column.index)
        kind = pd.api.types.infer_dtype(column)
        if kind not in ("string", "integer", "floating", "boolean", "datetime64", "date"):
            column = column.astype(object).map(code_text, na_action="ignore").astype("string")
        elif kind == "datetime64" and name == "time" and column.dt.normalize().equals(column):
            column = column.dt.date
        elif kind == "floating" and name not in _FIGURES:
            known = column.dropna().astype(float)
            column = column.astype("Int64") if ((known % 1 == 0) & (known.abs() < 2**63)).all() else column
        columns[str(name)] = column
    return pd.DataFrame(columns)


def write_plot(figure: Figure, path: Path) -> None:
    """Save a figure as PNG, PDF or SVG, according to the file's suffix."""
    check_destination(path, PLOT_SUFFIXES)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file for writing, and move it to `path` only once it is complete."""
    target = _followed(path)
    with _draft_beside(path) as draft:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)


def _followed(path: Path) -> Path:
    """Return the path with its symbolic links resolved."""
    return Path(os.path.realpath(path))  # Path.resolve raises RuntimeError on a loop of links before Python 3.13


@contextmanager
def _draft_beside(path: Path) -> Iterator[Path]:
    """Yield a temporary path in the same folder as `path`, and remove any file left there afterwards."""
    draft = _followed(path).with_name(f".saeppl-{secrets.token_hex(6)}.tmp")
    try:
        yield draft
    except OSError as error:
        # The user knows nothing of the draft, so name the file that they asked for.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        if draft.exists():
            draft.unlink()


def _without_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before text that a spreadsheet would run. Quotation marks do not stop it."""
    table = table.copy()
    marked = [name for name in table.columns if _FORMULA.match(name)]
    table = table.rename(columns={name: f"'{name}" for name in marked})
    for name in table.select_dtypes(exclude="number").columns:
        risky = [text for text in table[name].unique() if isinstance(text, str) and _FORMULA.match(text)]
        if risky:
            column = table[name].astype(object)
            table[name] = column.mask(column.isin(risky), "'" + column.astype(str))
            marked += risky
    if marked:
        warn(
            f"A spreadsheet would run {count(len(marked), 'label')} as a formula ({listing(marked)}), so the CSV "
            "file has an apostrophe before each. Parquet keeps labels unchanged."
        )
    return table
