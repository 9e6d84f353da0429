"""Writing outputs so that they appear whole or not at all, and never replace a file unasked.

An output is first written into a temporary folder beside its destination, which is called staging it. It is
renamed into place only once it is complete.
"""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.formats.star_quoting import require_nameable
from mfvdm_cli.files.ownership import make_temporary_folder

# The errors of a full disk, an exhausted quota, and a limit on the size of files.
_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# How a refusal describes a file that is protected because the command reads it.
COMMAND_INPUT = "an input of this command"


@contextmanager
def write_whole_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same file name, which becomes `path` if the block raises no error."""
    path = Path(path)
    _require_replaceable(path)
    with _stage_files(path.parent, shown=path) as staging:
        yield staging / path.name


@contextmanager
def write_whole_files(folder: Path) -> Iterator[Path]:
    """Yield an empty folder, whose files move into `folder` together if the block raises no error."""
    with _stage_files(Path(folder), shown=Path(folder)) as staging:
        yield staging


def refuse_existing(paths: Iterable[Path], overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Check, before any work is done, that the output `paths` may be written.

    An existing file may be replaced only with `overwrite`, and one of the `inputs` never may. Commands call
    this through `store.guard`, which also protects the files of the runs that the inputs came from.
    """
    paths = list(map(Path, paths))
    inputs = list(map(Path, inputs))
    # A STAR output names other files, so their paths must be ones that a STAR file can hold.
    star_folders = {path.parent for path in paths if path.suffix.lower() == ".star"}
    if star_folders:
        for path in (*star_folders, *inputs):
            require_nameable(path)
    refuse_protected(paths, ((path, COMMAND_INPUT) for path in inputs))
    for path in paths:
        _require_replaceable(path)
        if os.path.lexists(path) and not overwrite:
            raise MfvdmError(f"{path} exists; choose another output with -o, or add --overwrite.")
        require_writable(path.parent)


def refuse_protected(outputs: Iterable[Path], protected: Iterable[tuple[Path, str]]) -> None:
    """Refuse an output that is one of the `protected` files, whatever path or link leads to it.

    Each protected file comes with the words for its role, such as "an input of this command".
    """
    existing_outputs = {_identify_file(path): path for path in outputs if path.is_file()}
    if not existing_outputs:
        # `protected` may be a generator that reads other files, so it is not touched without need.
        return
    for path, role in protected:
        output = existing_outputs.get(_identify_file(path))
        if output is not None:
            is_same_name = os.path.abspath(output) == os.path.abspath(path)
            alias = "" if is_same_name else f" It is the same file as {path}."
            raise OptionError(f"{output} is {role}, and is never replaced.{alias} Choose another output.")


def require_writable(folder: Path) -> None:
    """Check that new files can be written into `folder` or, if it is missing, that it can be made."""
    nearest_existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not nearest_existing.is_dir():
        raise MfvdmError(
            f"Cannot write into {folder}: {nearest_existing} is not a folder; choose another place."
        )
    if not os.access(nearest_existing, os.W_OK | os.X_OK):
        raise MfvdmError(
            f"Cannot write into {folder}: {nearest_existing} is read-only; choose another place."
        )


def is_out_of_space(error: OSError) -> bool:
    """Tell whether a full disk, a quota or a limit on the size of files caused the error."""
    # NumPy's `tofile` reports a short write with no error number.
    is_short_write = error.errno is None and "requested and" in str(error)
    return error.errno in _OUT_OF_SPACE or is_short_write


@contextmanager
def make_folder_or_undo(folder: Path) -> Iterator[None]:
    """Make `folder` and its missing parents, and remove those again that the block leaves empty."""
    new_folders = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for path in new_folders:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def explain_write_errors(shown: Path) -> Iterator[None]:
    """Turn a system error within the block into a message that the output `shown` cannot be written."""
    try:
        yield
    except BrokenPipeError:
        # This comes from a message that was printed meanwhile, and not from the output file.
        raise
    except OSError as error:
        if is_out_of_space(error):
            reason = error.strerror or "No space left"
            raise MfvdmError(f"Cannot write {shown}: {reason}. Free some space and run again.") from error
        raise MfvdmError(f"Cannot write {shown}: {error}") from error


def flush_to_disk(path: Path) -> None:
    """Wait until the file's data are on the disk.

    Network file systems report a full disk only at this point. It also keeps a crash from leaving a file that
    has its final name but not its data.
    """
    with open(path, "rb") as file:
        os.fsync(file.fileno())


@contextmanager
def _stage_files(folder: Path, shown: Path) -> Iterator[Path]:
    """Yield a temporary folder whose files then move into `folder`. Errors name the output `shown`."""
    with explain_write_errors(shown), make_folder_or_undo(folder), make_temporary_folder(folder) as staging:
        yield staging
        _publish(staging, folder)


def _publish(staging: Path, folder: Path) -> None:
    """Move the staged files into `folder`, once it is clear that each of them can go there."""
    for path in staging.iterdir():
        _require_replaceable(folder / path.name)
        flush_to_disk(path)
    try:
        _move_files(staging, folder)
    except OSError:
        raise
    except BaseException:
        # A signal such as Ctrl-C arrived. Half a set of outputs is worse than a moment's delay, so finish.
        _move_files(staging, folder)
        raise


def _move_files(staging: Path, folder: Path) -> None:
    for path in sorted(staging.iterdir()):
        os.replace(path, folder / path.name)


def _require_replaceable(path: Path) -> None:
    if path.exists() and not path.is_file():
        kind = "a folder" if path.is_dir() else "a device or a pipe"
        raise MfvdmError(f"{path} is {kind}; name a file instead.")


def _identify_file(path: Path) -> tuple[int, int] | None:
    """Return the device and inode, which all paths and links to a file share, or None if there is no file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
