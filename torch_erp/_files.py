"""Files that are written whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces ``path`` once the block ends without an error.

    The temporary file is hidden, lies beside ``path`` and has its suffix. After an error it is
    removed and ``path`` is as it was. Only a killed process can leave it behind.
    """
    # Through a link, the file that it points to is the one to replace.
    final = Path(os.path.realpath(Path(path).expanduser()))
    if final.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    if final.exists() and not final.is_file():
        raise OSError(f"Cannot write {path}: it is no ordinary file.")
    if not final.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {final.parent}.")
    temporary = final.with_name(f".partial-{secrets.token_hex(8)}{final.suffix}")
    try:
        yield temporary
        _sync(temporary, os.O_RDWR)
        if final.exists():
            temporary.chmod(final.stat().st_mode)
        temporary.replace(final)
    except OSError as error:
        if error.filename == str(temporary):
            error.filename = os.fspath(path)
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()
    # This makes the new name survive a power cut. Windows cannot open a folder.
    with suppress(OSError):
        _sync(final.parent, os.O_RDONLY)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
