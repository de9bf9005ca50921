"""What a command changes in its process, and puts back: a notebook or a wheel task outlives it."""

from __future__ import annotations

import logging
import signal
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from ghostspark.errors import causes
from ghostspark.job import terminal
from ghostspark.system.redaction import redact

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def interruptible() -> Iterator[None]:
    """Treat a scheduler's SIGTERM as Ctrl-C, so that the job cleans up and records that it was killed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Under nohup a signal is ignored on purpose; None is a handler that Python did not install.
    before = {
        n: handler for n in _STOP_SIGNALS if (handler := signal.getsignal(n)) not in (None, signal.SIG_IGN)
    }
    for number in before:
        signal.signal(number, _interrupt)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _interrupt(number: int, frame: object) -> None:
    raise KeyboardInterrupt(signal.Signals(number).name)


def was_interrupted(error: BaseException | None) -> bool:
    """Py4J and others turn an interrupt into an error of their own."""
    return any(isinstance(cause, KeyboardInterrupt) for cause in causes(error))


@contextmanager
def library_logs(verbose: bool) -> Iterator[None]:
    """Other libraries' logs are masked when shown, and not shown unless `verbose`."""
    factory, disabled = logging.getLogRecordFactory(), logging.root.manager.disable

    def masked(*args: object, **kwargs: object) -> logging.LogRecord:
        record = factory(*args, **kwargs)
        try:
            record.msg, record.args = redact(record.getMessage()), None
        except (TypeError, ValueError):
            record.msg, record.args = redact(record.msg), None
        if record.exc_info and record.exc_info[1]:
            record.exc_text = masked_traceback(record.exc_info[1])
        return record

    logging.setLogRecordFactory(masked)
    try:
        with warnings.catch_warnings():
            if not verbose:
                logging.disable(logging.CRITICAL)
                for category in (DeprecationWarning, FutureWarning):
                    warnings.simplefilter("ignore", category)
            warnings.showwarning = _show_warning
            yield
    finally:
        logging.setLogRecordFactory(factory)
        logging.disable(disabled)


def quietly(clean_up: Callable[[], object]) -> None:
    with suppress(Exception):  # What it stops may have died with the error that is being reported.
        clean_up()


def masked_traceback(error: BaseException) -> str:
    error.__suppress_context__ = False  # Hidden for its credentials, which are masked here.
    return redact("".join(traceback.format_exception(error))).rstrip()


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    """The message may matter, as when another version saved the model. The source line does not."""
    terminal.remark(" ".join(str(message).split()), "Warning", "yellow")
