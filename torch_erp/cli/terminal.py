"""Printing. Names from users' files are shown as they are, and never read as markup."""

import re
import sys
from collections.abc import Iterable, Sequence
from typing import TextIO

_CONTROL = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: object, stream: TextIO | None = None) -> str:
    """``text`` with escapes for control characters, and for those that the stream cannot encode."""
    encoding = (stream or sys.stdout).encoding or "utf-8"
    inert = _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", str(text))
    return inert.encode(encoding, "backslashreplace").decode(encoding)


def say(text: object = "", stream: TextIO | None = None) -> None:
    """Print ``text``, by default to the standard output."""
    print(printable(text, stream), file=stream, flush=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print rows under a header."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(Text(printable(name)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print("", table, "")
