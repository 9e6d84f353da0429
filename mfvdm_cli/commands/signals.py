"""Ends the program cleanly, and without a message, on Ctrl-C, SIGTERM, a hang-up or a closed pipe."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# A signal that Python has dropped is sent again after this delay, when the finaliser should have ended.
_RESEND_DELAY_SECONDS = 0.05


class Stopped(BaseException):
    """Carries a signal past click, which would print "Aborted!" for a KeyboardInterrupt."""

    def __init__(self, signal_number: int) -> None:
        self.signal_number = signal_number


@contextmanager
def end_quietly_on_signals() -> Iterator[None]:
    """On a signal, unwind the block and then let the signal kill the process.

    Unwinding removes the temporary files. Shells and Slurm expect a stopped job to die of its signal.
    """
    received_signals = _raise_stopped_on_signals()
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
    except OSError:
        # The flush has met a full disk. Python would try it again at exit, and print a traceback.
        os._exit(1)
    finally:
        # Compiled code can turn `Stopped` into another exception, which the clauses above do not catch.
        if received_signals:
            _die_of(received_signals[0])


def _raise_stopped_on_signals() -> list[int]:
    """Make the stop signals raise `Stopped`. Return a list that will hold the signal once one has come."""
    received_signals: list[int] = []

    def stop(signal_number: int, frame: FrameType | None) -> None:
        if received_signals:
            # A second signal ends the process at once. The next run removes the files that are left.
            _die_of(signal_number)
        received_signals.append(signal_number)
        raise Stopped(signal_number)

    def resend_dropped_signal(unraisable: "sys.UnraisableHookArgs") -> None:
        """Send a signal again if Python has dropped its exception.

        Python drops an exception that lands in a finaliser or in a callback from C, as when numba compiles.
        """
        if not isinstance(unraisable.exc_value, Stopped):
            sys.__unraisablehook__(unraisable)
            return
        received_signals.clear()
        signal_number = unraisable.exc_value.signal_number
        threading.Timer(_RESEND_DELAY_SECONDS, os.kill, (os.getpid(), signal_number)).start()

    sys.unraisablehook = resend_dropped_signal
    for number in _STOP_SIGNALS:
        # A signal that was being ignored stays ignored, as a hang-up is under nohup.
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, stop)
    return received_signals


def _die_of(signal_number: int) -> NoReturn:
    signal.signal(signal_number, signal.SIG_DFL)
    signal.raise_signal(signal_number)
    # A container's first process is immune to its own signals, so it exits with the status that shells use.
    os._exit(128 + signal_number)
