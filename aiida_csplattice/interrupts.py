"""Make a scheduler's SIGTERM act as Ctrl-C does, so that long work keeps what is done."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def signals_as_keyboard_interrupt() -> Iterator[None]:
    """Raise `KeyboardInterrupt` on SIGINT and SIGTERM. Only the main thread can ask for that."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.signal(number, signal.default_int_handler) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
