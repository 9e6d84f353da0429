"""Outputs that appear whole or not at all, and never replace anything unasked."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.formats.star_quoting import require_nameable
from mfvdm_cli.files.ownership import temporary_folder

_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
COMMAND_INPUT = "an input of this command"


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path of the same name, which becomes `path` if the block ends well."""
    path = Path(path)
    _require_replaceable(path)
    with _staged(path.parent, shown=path) as staging:
        yield staging / path.name


@contextmanager
def whole_files(folder: Path) -> Iterator[Path]:
    """Yield an empty folder, whose files move into `folder` together if the block ends well."""
    with _staged(Path(folder), shown=Path(folder)) as staging:
        yield staging


def refuse_existing(paths: Iterable[Path], overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Check before any work that `paths` may be written. One of the `inputs` never may.

    Commands call this through `store.guard`, which also protects the runs behind the inputs.
    """
    paths = list(map(Path, paths))
    inputs = list(map(Path, inputs))
    if tables := [path for path in paths if path.suffix.lower() == ".star"]:  # these name other files
        for path in (*{table.parent for table in tables}, *inputs):
            require_nameable(path)
    refuse_protected(paths, ((path, COMMAND_INPUT) for path in inputs))
    for path in paths:
        _require_replaceable(path)
        if os.path.lexists(path) and not overwrite:
            raise MfvdmError(f"{path} exists; choose another output with -o, or add --overwrite.")
        require_writable(path.parent)


def refuse_protected(outputs: Iterable[Path], protected: Iterable[tuple[Path, str]]) -> None:
    """Refuse an output that is one of the `protected` files, by whatever path or link.

    Each protected file comes with the words for its role, such as "an input of this command".
    """
    by_identity = {_identity(path): path for path in outputs if path.is_file()}
    for path, role in protected if by_identity else ():
        if (output := by_identity.get(_identity(path))) is not None:
            is_same_name = os.path.abspath(output) == os.path.abspath(path)
            alias = "" if is_same_name else f" It is the same file as {path}."
            raise OptionError(f"{output} is {role}, and is never replaced.{alias} Choose another output.")


def require_writable(folder: Path) -> None:
    """Check that `folder` takes new files, or could be made."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise MfvdmError(f"Cannot write into {folder}: {nearest} is not a folder; choose another place.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise MfvdmError(f"Cannot write into {folder}: {nearest} is read-only; choose another place.")


def is_out_of_space(error: OSError) -> bool:
    """Whether a disk, a quota or a limit on file size was the cause."""
    # NumPy's `tofile` reports a short write with no error number.
    return error.errno in _OUT_OF_SPACE or (error.errno is None and "requested and" in str(error))


@contextmanager
def made_folder(folder: Path) -> Iterator[None]:
    """Make `folder` and its parents, and take them away again if the block leaves them empty."""
    new_folders = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for path in new_folders:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def writing_to(shown: Path) -> Iterator[None]:
    """A failure of the system within the block is put down to this output."""
    try:
        yield
    except BrokenPipeError:  # of a message printed meanwhile, not of this file
        raise
    except OSError as error:
        if is_out_of_space(error):
            reason = error.strerror or "No space left"
            raise MfvdmError(f"Cannot write {shown}: {reason}. Free some space and run again.") from error
        raise MfvdmError(f"Cannot write {shown}: {error}") from error


def flush_to_disk(path: Path) -> None:
    """Network file systems report a full disk only now, and a crash must not leave a name without data."""
    with open(path, "rb") as file:
        os.fsync(file.fileno())


@contextmanager
def _staged(folder: Path, shown: Path) -> Iterator[Path]:
    with writing_to(shown), made_folder(folder), temporary_folder(folder) as staging:
        yield staging
        _publish(staging, folder)


def _publish(staging: Path, folder: Path) -> None:
    for path in staging.iterdir():
        _require_replaceable(folder / path.name)
        flush_to_disk(path)
    try:
        _move_files(staging, folder)
    except OSError:
        raise
    except BaseException:  # a signal: half a set is worse than a moment's delay
        _move_files(staging, folder)
        raise


def _move_files(staging: Path, folder: Path) -> None:
    for path in sorted(staging.iterdir()):
        os.replace(path, folder / path.name)


def _require_replaceable(path: Path) -> None:
    if path.exists() and not path.is_file():
        kind = "a folder" if path.is_dir() else "a device or a pipe"
        raise MfvdmError(f"{path} is {kind}; name a file instead.")


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
