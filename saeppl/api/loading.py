"""Reopen a saved fit or result."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from saeppl.api import saving
from saeppl.api.fit import Fit
from saeppl.errors import InputError, listing, warn_of
from saeppl.results.estimates import Estimates
from saeppl.results.files import stored
from saeppl.runtime.interrupting import interruptible
from saeppl.storage.archive import Archive, Unknown, explaining_damage
from saeppl.storage.values import Reader


def load(path: str | os.PathLike[str], model: Any = None) -> Any:
    """Reopen a .saeppl file, and return its `Fit` or `Estimates`. Several results come back as a list.

    No code from the file is run. A fit is rebuilt from the survey's stored columns, which takes as long as fitting
    did, and is checked against its stored estimates.

    Parameters
    ----------
    model
        For a fit of your own model, its function under `@sp.model`. If the formula has terms that a file may not hold,
        or the effect is your own code, give the finished model, with its formula and options.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import saeppl as sp
    >>> fit = sp.FayHerriot("expenditure ~ C(region)", area="area", variance="std_error**2").fit(sp.datasets.milk())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "milk.saeppl"))
    ...     sp.load(pathlib.Path(folder, "milk.saeppl")).method
    'reml'
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load takes the path of a .saeppl file, not {type(path).__name__}.")
    path = Path(path)
    archive = Archive.read(path)
    if archive.document.get("kind") == saving.KIND:
        return _fit(archive, path, model)
    with explaining_damage(path):
        if archive.document["kind"] != stored.KIND:
            raise Unknown(f"contents of the kind {archive.document['kind']!r}")
        if model is not None:
            raise InputError(f"{str(path)!r} holds estimates and not a fit, so it needs no model=.")
        first, *others = (stored.restored(Estimates, one) for one in Reader(archive).contents()["results"])
    return [first, *others] if others else first


def _fit(archive: Archive, path: Path, model: Any) -> Fit:
    with interruptible():
        state, attached = saving.reopen_fit(archive, path, model)
    fit = Fit(state)
    with explaining_damage(path):
        if unknown := attached.keys() - set(Fit._ATTACHED):
            raise Unknown(f"a fit with the part {listing(sorted(unknown))}")
    vars(fit).update(attached)
    warn_of(state.reopening_notes)
    return fit
