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
    """Repeat a KeyboardInterrupt until it gets out.

    Python drops one that is raised in a finaliser or a callback, of which importing PyMC and compiling
    run a great many, and an import may turn it into an error of its own.
    """
    in_charge = threading.current_thread() is threading.main_thread()
    if not in_charge or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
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
    has_got_out = False
    try:
        yield
    except KeyboardInterrupt:
        has_got_out = True
        raise
    finally:
        finished.set()
        if repeater.ident is not None:
            repeater.join()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if repeater.ident is not None and not has_got_out:
            raise KeyboardInterrupt
