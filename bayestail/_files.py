"""Writing files so that a failure leaves what was there."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayestail._errors import InputError

type PathLike = str | os.PathLike[str]


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. "
        "Choose a path in a folder that exists, has room and can be written to."
    )


def check_writable(path: PathLike) -> Path:
    """Fail now, rather than after long work, if no file can be written at `path`."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"Cannot write {target}: it is a folder. Add a file name.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise _unwritable(target, error) from None
    return target


def prepare_folder(path: PathLike, names: tuple[str, ...]) -> list[Path]:
    """Make an output folder and return the paths of the named files, checked as writable."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error) from None
    return [check_writable(folder / name) for name in names]


def _keep_access(old: Path, new: Path) -> None:
    """Let the same people read the new file as could read the old one: it holds the losses."""
    for ownership in ((-1, old.stat().st_gid), (old.stat().st_uid, -1)):
        with suppress(OSError, AttributeError):  # not ours to give, or Windows
            os.chown(new, *ownership)
    with suppress(OSError):  # a file system without modes
        shutil.copymode(old, new)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block succeeds."""
    target = check_writable(path).resolve()
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".bayestail-") as folder:
            scratch = Path(folder) / target.name
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                _keep_access(target, scratch)
            scratch.replace(target)
    except OSError as error:
        raise _unwritable(target, error) from None


def give_pytensor_a_folder() -> None:
    """Where the home folder is read-only, as in many containers, compile in a temporary one."""
    flags, home = os.environ.get("PYTENSOR_FLAGS", ""), Path(os.path.expanduser("~"))
    if "compiledir" not in flags and not any(
        folder.is_dir() and os.access(folder, os.W_OK) for folder in (home, home / ".pytensor")
    ):
        scratch = tempfile.mkdtemp(prefix="bayestail-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={scratch}".lstrip(",")
