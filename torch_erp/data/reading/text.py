"""The one place where bytes become text."""

import codecs
from pathlib import Path

from torch_erp.data.reading.options import ReadOptions

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp850")


def read_text(path: Path, options: ReadOptions) -> tuple[str, list[str]]:
    """A file's text with ``\\n`` for line ends, and a note if its code page had to be assumed."""
    # Parsing holds about eight bytes for each one in the file.
    options.require_room(path.stat().st_size, f"The text of {path.name}")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), options.encoding)
    notes = []
    try:
        text = raw.decode(encoding or _unmarked_unicode(raw))
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"{path.name} is not valid {encoding}: {error}.") from error
        encoding = _code_page(raw, options)
        text = raw.decode(encoding, errors="replace")
        notes.append(
            f"{path.name} is not Unicode and was read as {encoding}. If names look wrong, give "
            "encoding=."
        )
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path.name} is not a text file.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), notes


def _unmarked_unicode(raw: bytes) -> str:
    """UTF-16 without a mark shows in the zero byte beside each digit."""
    head = raw[:4096]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding
    return "utf-8"


def _code_page(raw: bytes, options: ReadOptions) -> str:
    """The code page in which the names that the user gave occur; else the Western one."""
    given = [options.target, options.nontarget, options.events, tuple(options.keys.values())]
    names = [str(name) for group in given if isinstance(group, tuple) for name in group]
    telling = [name.casefold() for name in names if not name.isascii()]
    for page in _CODE_PAGES if telling else ():
        text = raw.decode(page, errors="replace").casefold()
        if all(name in text for name in telling):
            return page
    return _CODE_PAGES[0]
