"""The values of flags such as ``--grid window=(0,0.8),(0.1,0.6)``. Nothing is evaluated."""

import ast
from collections.abc import Iterable
from typing import Any

_WORDS = {"true": True, "false": False, "none": None}


def assignments(flag: str, entries: Iterable[str] | None, listed: bool = False) -> dict[str, Any]:
    """``KEY=VALUE`` entries as a dict. If ``listed``, each value is a list, even of one."""
    found: dict[str, Any] = {}
    for entry in entries or ():
        key, _, text = (part.strip() for part in entry.partition("="))
        if not key or not text:
            raise ValueError(f"{flag} takes KEY=VALUE, not {entry!r}.")
        key = key.replace("-", "_")
        if key in found:
            raise ValueError(f"{flag} gives {key!r} twice. Separate its values by commas.")
        found[key] = parse_list(text) if listed else parse_value(text)
    return found


def parse_value(text: str) -> Any:
    """A number, true, false, none, a word, or several of these separated by commas."""
    values = parse_list(text)
    return values[0] if len(values) == 1 else values


def parse_list(text: str) -> list[Any]:
    """The values between commas. Brackets make a list, and quotes keep a value as text."""
    if text.strip() == ",":
        return [","]
    source = f"[{text}]"
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        tree = None
    if isinstance(tree, ast.List):
        return [_literal(node, source) for node in tree.elts]
    if set(text) & set("()[]{}"):
        raise ValueError(
            f"Cannot read {text!r}. Close every bracket, and quote names that are no plain words."
        )
    parts = [part.strip() for part in text.split(",")]
    return parts if len(parts) == 1 else [parse_value(part) for part in parts if part]


def _literal(node: ast.expr, source: str) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return [_literal(entry, source) for entry in node.elts]
    written = ast.get_source_segment(source, node) or ""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    # To Python, 1_2 is twelve.
    for number in () if "_" in written else (int, float):
        try:
            return number(written)
        except ValueError:
            continue
    return _WORDS.get(written.casefold(), written)
