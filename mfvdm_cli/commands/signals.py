"""Ending without a word on Ctrl-C, SIGTERM, a hang-up or a closed pipe."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Stopped(BaseException):
    """Carries a signal past click, which would print "Aborted!" for a KeyboardInterrupt."""

    def __init__(self, signal_number: int) -> None:
        self.signal_number = signal_number


@contextmanager
def ending_quietly() -> Iterator[None]:
    """Unwind, which removes temporary files, and then die of the signal, as shells and Slurm expect."""
    received: list[int] = []

    def stop(signal_number: int, frame: FrameType | None) -> None:
        if received:  # asked twice: the next run removes what is left
            _die_of(signal_number)
        received.append(signal_number)
        raise Stopped(signal_number)

    def stop_again(unraisable: "sys.UnraisableHookArgs") -> None:
        """Python drops an exception that lands in a finaliser or a callback from C, as when compiling."""
        if not isinstance(unraisable.exc_value, Stopped):
            sys.__unraisablehook__(unraisable)
            return
        received.clear()
        threading.Timer(0.05, os.kill, (os.getpid(), unraisable.exc_value.signal_number)).start()

    sys.unraisablehook = stop_again
    for number in _STOP_SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
            signal.signal(number, stop)
    try:
        try:
            yield
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except Stopped as stopped:
        _die_of(stopped.signal_number)
    except BrokenPipeError:
        _die_of(signal.SIGPIPE)
    except OSError:  # the flush, to a full disk; left to Python, it would fail again with a traceback
        os._exit(1)
    finally:
        if received:  # compiled code can turn the exception into another
            _die_of(received[0])


def _die_of(signal_number: int) -> NoReturn:
    signal.signal(signal_number, signal.SIG_DFL)
    signal.raise_signal(signal_number)
    os._exit(128 + signal_number)  # a container's first process is immune to its own signals
