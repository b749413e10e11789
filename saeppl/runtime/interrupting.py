"""Make sure that Ctrl-C ends a fit."""

from __future__ import annotations

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_REPEAT_SECONDS = 0.5


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise KeyboardInterrupt again and again after Ctrl-C, until it propagates out of the block.

    Python discards an interrupt that is raised in a finaliser or a callback, and importing PyMC and compiling run
    many of those. An import may also turn the interrupt into another error.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    finished = threading.Event()

    def repeat() -> None:
        while not finished.wait(_REPEAT_SECONDS):
            _thread.interrupt_main()

    repeater = threading.Thread(target=repeat, daemon=True)

    def stop(number: int, frame: object) -> None:
        if repeater.ident is None:
            repeater.start()
        if not finished.is_set():
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, stop)
    has_propagated = False
    try:
        yield
    except KeyboardInterrupt:
        has_propagated = True
        raise
    finally:
        finished.set()
        if repeater.ident is not None:
            repeater.join()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if repeater.ident is not None and not has_propagated:
            raise KeyboardInterrupt
