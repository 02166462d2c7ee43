"""Wording shared by error messages."""

from collections.abc import Hashable, Iterable
from difflib import get_close_matches


def listing(values: Iterable[object], most: int = 12) -> str:
    """The first few values, separated by commas."""
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """Say that ``name`` is not among ``known``, and suggest the nearest."""
    known = list(known)
    by_folded = {str(option).casefold(): str(option) for option in known}
    nearest = get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {listing(known, most=40)}."


def require_choice(kind: str, name: object, known: Iterable[object]) -> None:
    """Raise ``ValueError`` unless ``name`` is among ``known``."""
    known = list(known)
    if not isinstance(name, Hashable) or name not in known:
        raise ValueError(unknown(kind, name, known))
