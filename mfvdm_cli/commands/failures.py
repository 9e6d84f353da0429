"""Turns each failure into one message and an exit status: 2 for a wrong call, and 1 for anything else."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager

import click

from mfvdm_cli.commands.signals import Stopped
from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import is_out_of_space
from mfvdm_cli.files.ownership import remove_temporary_names

# Under a cap on address space, loading a library or starting a thread fails with one of these messages, and
# not with a MemoryError.
_OUT_OF_MEMORY_MESSAGES = ("Cannot allocate memory", "failed to map segment", "can't start new thread")


class _WrongCall(click.ClickException):
    """A usage error that click prints as one line, without the usage text."""

    exit_code = 2


@contextmanager
def report_failures_plainly() -> Iterator[None]:
    """Re-raise what the block raises in a form that click prints as one line.

    With MFVDM_TRACEBACK set in the environment, errors other than click's own keep their traceback.
    """
    try:
        yield
    except (click.exceptions.Exit, click.exceptions.NoArgsIsHelpError):
        raise
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "mfvdm"
        raise _WrongCall(f"{_join_lines(error.format_message())} See '{command} --help'.") from error
    except click.ClickException:
        raise
    except BrokenPipeError as error:
        raise Stopped(signal.SIGPIPE) from error
    except Exception as error:
        if os.environ.get("MFVDM_TRACEBACK"):
            raise
        message = remove_temporary_names(_describe(error))
        if isinstance(error, OptionError):
            raise _WrongCall(message) from error
        raise click.ClickException(message) from error


def _describe(error: Exception) -> str:
    """Word an error for the user, with a remedy where one is known."""
    if isinstance(error, MfvdmError):
        return str(error)
    if _is_out_of_memory(error):
        detail = f" ({_join_lines(str(error))})" if str(error) else ""
        return f"Out of memory{detail}. Give the job more memory, or use fewer --threads."
    if isinstance(error, OSError):
        fault = error.strerror or str(error)
        if error.filename is not None:
            fault = f"{error.filename}: {fault}"
        if is_out_of_space(error):
            # A full scratch folder is not reported here. The code that writes there suggests --scratch.
            return f"{fault}. Free some space and run again."
        return f"{fault}."
    return (
        f"Internal fault ({type(error).__name__}: {_join_lines(str(error))}). This is a bug in mfvdm. "
        "Please run again with MFVDM_TRACEBACK=1 in the environment, and report what it prints."
    )


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(message in str(error) for message in _OUT_OF_MEMORY_MESSAGES)


def _join_lines(text: str) -> str:
    return " ".join(text.split())
