"""Turn values into JSON and arrays, and back. Only the types that are listed here can come out of a file."""

from __future__ import annotations

import datetime
import hashlib
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.labels import Joined, JoinedName, Labelled, TimedParts
from saeppl.errors import InputError, Remark
from saeppl.storage.archive import Archive, Unknown

# Types that their text describes in full, each with the function that reads it. A subclass comes before its base.
_AS_TEXT: dict[str, tuple[Any, Callable[[str], Any]]] = {
    "remark": (Remark, Remark),
    "decimal": (Decimal, Decimal),
    "timestamp": (datetime.datetime | np.datetime64, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "duration": (datetime.timedelta | np.timedelta64, pd.Timedelta),
}


class Writer:
    """Collects the arrays and value labels of one file while its values are turned into JSON."""

    def __init__(self) -> None:
        self._arrays: dict[str, Array] = {}
        self._books: dict[int, tuple[int, Mapping[Any, str]]] = {}  # by identity, as a column's codes share one

    def archive(self, kind: str, contents: Mapping[str, Any]) -> Archive:
        """Return the parts of a file that has these contents."""
        stored = {name: self.value(value) for name, value in contents.items()}
        books = [self.value(book) for _, book in self._books.values()]
        return Archive({"kind": kind, "contents": stored, "value_labels": books}, self._arrays)

    def value(self, value: Any) -> Any:
        """Return the value as JSON. What JSON lacks becomes an object whose "type" says how to read it."""
        for name, (kind, _) in _AS_TEXT.items():
            if isinstance(value, kind) and value is not pd.NaT:
                return {"type": name, "text": str(value)}
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, JoinedName):
            return self._typed("joined name", text=str(value), **vars(value))
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "number", "text": str(value)}
        if isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return [self.value(item) for item in value]
        if isinstance(value, tuple):
            return self._typed("timed parts" if isinstance(value, TimedParts) else "tuple", items=list(value))
        if isinstance(value, Mapping):
            if all(type(key) is str for key in value) and "type" not in value:
                return {key: self.value(item) for key, item in value.items()}
            return self._typed("mapping", keys=list(value), values=list(value.values()))
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufmM":
            return self._array(value)
        return self._code(value) or self._table(value) or self.other(value)

    def other(self, value: Any) -> Any:
        """Return the JSON of a value that is neither plain, a code nor a table."""
        raise InputError(f"A {type(value).__name__} cannot be saved: {value!r}. Use numbers, text or dates instead.")

    def _typed(self, kind: str, /, **parts: Any) -> dict[str, Any]:
        return {"type": kind} | {name: self.value(part) for name, part in parts.items()}

    def _array(self, array: Array) -> dict[str, Any]:
        array = np.array(array, order="C", copy=None)
        digest = hashlib.blake2b(f"{array.dtype}{array.shape}".encode(), digest_size=12)
        digest.update(array.reshape(-1).view(np.uint8).data)
        name = f"arrays/{digest.hexdigest()}.npy"  # equal arrays are stored once
        self._arrays[name] = array
        return {"type": "array", "file": name}

    def _code(self, value: Any) -> dict[str, Any] | None:
        if isinstance(value, Labelled):
            book = self._books.setdefault(id(value.book), (len(self._books), value.book))[0]
            return self._typed("labelled code", code=value.code, text=value.text, value_labels=book)
        if isinstance(value, Joined):
            return self._typed("joined code", parts=list(value.parts), names=value.names)
        if isinstance(value, pd.Interval):
            return self._typed("interval", left=value.left, right=value.right, closed=value.closed)
        if isinstance(value, pd.Period):
            return self._typed("period", text=str(value), frequency=value.freqstr)
        if isinstance(value, bytes):
            return self._typed("bytes", text=value.hex())
        return None

    def _table(self, value: Any) -> dict[str, Any] | None:
        if isinstance(value, pd.DataFrame):
            columns = [self._column(column) for _, column in value.items()]
            return self._typed("table", index=value.index, names=value.columns) | {"columns": columns}
        if isinstance(value, pd.Series):
            return self._typed("series", name=value.name, index=value.index) | {"column": self._column(value)}
        if isinstance(value, pd.RangeIndex):
            return self._typed("range", name=value.name, start=value.start, stop=value.stop, step=value.step)
        if isinstance(value, pd.MultiIndex):
            return self._typed("levels", levels=[value.get_level_values(at) for at in range(value.nlevels)])
        if isinstance(value, pd.Index):
            return self._typed("index", name=value.name) | {"column": self._column(pd.Series(value, dtype=value.dtype))}
        return None

    def _column(self, column: pd.Series) -> dict[str, Any]:
        """Store numbers as an array, and anything else as its distinct values with each row's position among them."""
        dtype = column.dtype
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            return self._array(column.to_numpy())
        if isinstance(dtype, pd.CategoricalDtype):
            positions = column.cat.codes.to_numpy()
            return self._typed("categories", distinct=dtype.categories, positions=positions, ordered=dtype.ordered)
        if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
            values = column.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0).item())
            return self._typed("numbers with gaps", values=values, missing=column.isna().to_numpy(), dtype=str(dtype))
        positions, distinct = pd.factorize(column)
        return self._typed("cells", distinct=distinct.tolist(), positions=positions, dtype=str(dtype))


class Reader:
    """Turns the JSON of one file back into values."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._books = self.value(archive.document["value_labels"])

    def contents(self) -> dict[str, Any]:
        """Return what was given to `Writer.archive`."""
        return {name: self.value(value) for name, value in self._archive.document["contents"].items()}

    def value(self, stored: Any) -> Any:
        """Undo `Writer.value`."""
        if isinstance(stored, list):
            return [self.value(item) for item in stored]
        if not isinstance(stored, dict):
            return stored
        parts = {name: self.value(part) for name, part in stored.items()}
        if (kind := parts.pop("type", None)) is None:
            return parts
        if kind in _AS_TEXT:
            return _AS_TEXT[kind][1](parts["text"])
        if kind == "array":
            return self._archive.arrays[parts["file"]].copy()
        if kind == "labelled code":
            return Labelled(parts["code"], parts["text"], self._books[parts["value_labels"]])
        return _BUILDERS[kind](**parts) if kind in _BUILDERS else self.other(kind, parts)

    def other(self, kind: str, parts: dict[str, Any]) -> Any:
        """Undo `Writer.other`."""
        raise Unknown(f"a value of the type {kind!r}")


def _joined_name(text: str, parts: tuple[str, ...], area: str | None = None) -> JoinedName:
    name = JoinedName(text)
    name.parts = parts
    if area is not None:
        name.area = area
    return name


def _cells(distinct: list[Any], positions: Array, dtype: str) -> pd.Series:
    values = np.fromiter([*distinct, None], dtype=object)[positions]  # a missing cell has the position -1
    if dtype == "str":  # pandas 2 has no such type, and pandas 3 infers it
        return pd.Series(values) if distinct or len(values) else pd.Series(values, dtype=str)
    cells = pd.Series(values, dtype=object)
    try:
        return cells.astype(dtype)
    except (TypeError, ValueError, NotImplementedError):  # pandas cannot read the names of some Arrow types
        return cells


def _table(index: pd.Index, names: pd.Index, columns: list[Any]) -> pd.DataFrame:
    series = {at: _series(None, pd.RangeIndex(len(index)), column) for at, column in enumerate(columns)}
    return pd.DataFrame(series, index=pd.RangeIndex(len(index))).set_axis(index).set_axis(names, axis=1)


def _series(name: Any, index: pd.Index, column: Any) -> pd.Series:
    return pd.Series(column, name=name, dtype=column.dtype).set_axis(index)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "number": lambda text: float(text),
    "bytes": lambda text: bytes.fromhex(text),
    "tuple": lambda items: tuple(items),
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "period": lambda text, frequency: pd.Period(text, frequency),
    "timed parts": lambda items: TimedParts(items),
    "joined name": _joined_name,
    "joined code": lambda parts, names: Joined(parts, names),
    "categories": lambda distinct, positions, ordered: pd.Categorical.from_codes(positions, distinct, ordered),
    "numbers with gaps": lambda values, missing, dtype: pd.Series(values).astype(dtype).mask(missing),
    "cells": _cells,
    "range": lambda name, start, stop, step: pd.RangeIndex(start, stop, step, name=name),
    "index": lambda name, column: pd.Index(column, dtype=column.dtype, tupleize_cols=False).set_names([name]),
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
    "series": _series,
    "table": _table,
}
