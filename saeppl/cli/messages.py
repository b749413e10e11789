"""Errors and warnings as plain sentences on standard error, in the words of the command line."""

from __future__ import annotations

import ast
import re
import shlex
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from saeppl.errors import InputError, ModelError, Remark, SaepplWarning, printable

ARGUMENTS: list[str] = []  # the arguments of the command that is running
_PHRASES = {
    "as sp.Table(path, labels=False)": "with --no-labels or --no-population-labels",
    "Population(table, weights=...)": "--population with --population-weights",
    "Give it as model=.": "Give it as --model FILE.py:NAME.",
    "give that as model=.": "give that as --model FILE.py:NAME.",
    "the finished model as model=.": "the finished model as --model FILE.py:NAME.",
    "Give areas= and size=": "Give --areas and --size",
    "Name one with key=": "Name one with --shapes-area",
    "name the right column with key=": "name the right column with --shapes-area",
    "such as effects.BYM2(neighbours)": "such as --effect bym2",
    "Use method='difference'": "Use --benchmark-method difference",
    "method='mse-weighted'": "--benchmark-method mse-weighted",
    "Population(table, excludes_sample=True)": "--excludes-sample",
    "Population(table, cluster_codes='own')": "--cluster-codes own",
    "AreaMeans(table, size=...)": "--size",
    "use AreaMeans": "use --area-means",
    "a table of its units, or AreaMeans": "--population or --area-means",
    "a share such as '60%median', or a function of the survey's response": "or a share such as 60%median",
    ", a percentile such as 'q25', or give {'name': function}": ", or a percentile such as 'q25'",
}
_OPTIONS = "model|transform|effect|method|engine|missing|unit|excludes_sample|threshold|mse|correction|interval"
_OPTIONS += "|variance|effective_size|back_transform|trials|covariate_variance|predictor"
_OPTIONS += "|informative|replicate_method|people|weights|smooth|by|estimator|size|benchmark_method"
_OPTIONS += "|exposure|neighbours|time|rho_time|change"
_OPTIONS += "|keep|candidates|criterion|cluster|cluster_codes|slopes|error_variance|zero"
_KEYWORD = re.compile(rf"(?<!\S)({_OPTIONS})=(?:'([^']*)'|(None)|True)?")
_SUBJECT = re.compile(r"^(level|draws|replicates|seed|n_jobs|skip|decimal|thousands|encoding|rho_time|change)(?= must)")
_GROUPING = re.compile(r"its column with (?!cluster=)(\w+)=")
_TABLE = re.compile(r"""sp\.Table\((\w+), (\w+)=((?:'[^']*'|"[^"]*"|[^)'"])*)\)""")


def flag(name: str) -> str:
    """Return the flag for a Python argument: n_jobs becomes --n-jobs."""
    # A flag --cluster would be too easy to confuse with the design's --clusters.
    return "--cluster-effect" if name == "cluster" else "--" + name.replace("_", "-")


def _as_flag(match: re.Match[str]) -> str:
    value = "none" if match[3] else match[2]
    return f"{flag(match[1])} {value}" if value else flag(match[1])


def _as_file_flag(match: re.Match[str]) -> str:
    if match[1] not in ("survey", "population", "areas"):  # no flag says how the other tables are read
        return f"sp.Table(path, {match[2]} = {match[3]}) from Python, or else correct the file"
    name = "population_" * (match[1] != "survey") + match[2].replace("missing", "missing_values")
    value = ast.literal_eval(match[3])
    if value is False:
        return flag(f"no_{name}")
    text = ",".join(map(str, value)) if isinstance(value, list) else value
    return f"{flag(name)} {repr(text) if text in ('.', ',') else shlex.quote(text)}"


def in_flags(message: str) -> str:
    """Rewrite a library message so that it names flags instead of Python arguments such as missing='drop'."""
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    message = message.replace("This model has no option 'cluster'.", "--cluster-effect does not apply to this model.")
    message = _GROUPING.sub(r"its column with --group \1=COLUMN", message)
    message = _TABLE.sub(_as_file_flag, message)
    return _SUBJECT.sub(lambda match: flag(match[1]), _KEYWORD.sub(_as_flag, message))


def command_line(chosen_seed: int | None = None) -> str:
    """Return the running command, quoted for a shell, with any seed that was chosen for it."""
    return shlex.join(["saeppl", *ARGUMENTS, *([] if chosen_seed is None else ["--seed", str(chosen_seed)])])


def tell(message: str) -> None:
    """Print a message to standard error, in a form that is safe for a terminal."""
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr, flush=True)


def tell_remarks(notes: Iterable[str]) -> None:
    """Print the notes that were not given as warnings, since a command-line user cannot look them up later."""
    for note in dict.fromkeys(notes):
        if isinstance(note, Remark):
            tell(f"Note: {in_flags(note)}")


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Ask for fewer --draws, --replicates or --n-jobs."
    if isinstance(error, OSError) and error.strerror:
        return error.strerror + (f": {str(error.filename)!r}." if error.filename else ".")
    return in_flags(str(error))


@contextmanager
def plain_messages() -> Iterator[None]:
    """Print the library's warnings and errors as plain sentences. Exit with status 1 after an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", SaepplWarning)
        show_others = warnings.showwarning
        already_shown = set()

        def show(message: Warning | str, category: type[Warning], *details: Any, **options: Any) -> None:
            if issubclass(category, SaepplWarning):
                # Each level of --by repeats some of the areas' warnings, so show each sentence only once.
                sentences = [one for one in re.split(r"(?<=\.) (?=[A-Z])", str(message)) if one not in already_shown]
                already_shown.update(sentences)
                if sentences:
                    tell(f"Note: {in_flags(' '.join(sentences))}")
            else:
                show_others(message, category, *details, **options)

        warnings.showwarning = show
        try:
            yield
        except (InputError, ModelError, OSError, MemoryError) as error:
            tell(f"Error: {_explain(error)}")
            raise SystemExit(1) from None
