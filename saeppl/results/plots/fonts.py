"""Draw names in any script, with the fonts that this machine has."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import wraps
from typing import ParamSpec

from matplotlib import font_manager, ft2font
from matplotlib.figure import Figure
from matplotlib.text import Text

from saeppl.errors import listing, warn

P = ParamSpec("P")
_BOX = "□"


def legible(plot: Callable[P, Figure]) -> Callable[P, Figure]:
    """Make a plotting function fall back on other fonts, and warn once of any letters that none of them has."""

    @wraps(plot)
    def with_fonts(*arguments: P.args, **options: P.kwargs) -> Figure:
        figure = plot(*arguments, **options)
        _add_fonts(figure)
        return figure

    return with_fonts


def _add_fonts(figure: Figure) -> None:
    for axes in figure.axes:
        axes.get_yticklabels()  # tick labels get their text only on demand
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    letters = {letter for text in texts for letter in text.get_text() if not letter.isascii()}
    families, lacking = _covering(_without(font_manager.findfont(font_manager.FontProperties()), letters))
    for text in texts if families else ():
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if lacking:
        names = [text.get_text() for text in texts if lacking & set(text.get_text())]
        warn(
            f"No font on this machine has the letters of {listing(dict.fromkeys(names), 3)}, so the plot shows boxes "
            "for them. Install one that does, such as Noto Sans, and delete Matplotlib's font cache."
        )
        _replace(figure, texts, dict.fromkeys(map(ord, lacking), _BOX))
    elif not hasattr(ft2font, "__libraqm_version__") and any(map(_needs_shaping, letters)):
        warn("This Matplotlib cannot join or reorder the letters of these names. Version 3.11 or later can.")


def _needs_shaping(letter: str) -> bool:
    return unicodedata.bidirectional(letter) in ("R", "AL") or unicodedata.category(letter) == "Mc"


def _without(path: str, letters: set[str]) -> set[str]:
    """Return the letters that a font file lacks."""
    with suppress(OSError, RuntimeError):  # the cache may list a file that has gone
        font = ft2font.FT2Font(path)
        if font.scalable:
            return {letter for letter in letters if not font.get_char_index(ord(letter))}
    return letters


def _installed() -> Iterator[str]:
    """Yield the families of plain upright fonts, the sans-serif ones first."""
    fonts = font_manager.fontManager.ttflist
    names = {font.name for font in fonts if font.style == "normal" and font.weight == 400}
    # The first has a placeholder for every letter, and the second has only bitmaps.
    yield from sorted(
        (name for name in names if "Last Resort" not in name and "Color" not in name),
        key=lambda name: ("Sans" not in name, name),
    )


def _covering(letters: set[str]) -> tuple[list[str], set[str]]:
    """Return families that have these letters between them, and the letters that none has."""
    families = []
    for family in _installed():
        if not letters:
            break
        left = _without(font_manager.findfont(font_manager.FontProperties(family=[family])), letters)
        families += [family] * (left != letters)
        letters = left
    return families, letters


def _replace(figure: Figure, texts: list[Text], boxes: dict[int, str]) -> None:
    for axes in figure.axes:
        labels = [label.get_text() for label in axes.get_yticklabels()]
        if (shown := [label.translate(boxes) for label in labels]) != labels:
            axes.set_yticks(axes.get_yticks(), shown)
    for text in texts:
        text.set_text(text.get_text().translate(boxes))
