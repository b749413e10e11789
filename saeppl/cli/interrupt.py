"""Stop at once on Ctrl-C."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SHOW_CURSOR = b"\x1b[?25h"  # a progress bar hides it


def _stop(number: int, frame: object) -> None:
    os.write(2, (_SHOW_CURSOR if os.isatty(2) else b"") + b"\nInterrupted.\n")
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


@contextmanager
def stopping_at_once() -> Iterator[None]:
    """Make Ctrl-C end the process immediately, since KeyboardInterrupt would wait for every busy thread.

    Use it only around work that leaves nothing to clean up.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
