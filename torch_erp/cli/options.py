"""Flags that several commands share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torch_erp.cli.values import assignments, parse_list, parse_value


def _text(help: str, metavar: str) -> Any:
    return Option(help=help, metavar=metavar, show_default=False)


Model = Annotated[Path, Argument(metavar="MODEL", help="A file from 'fit' or te.save.")]
Runs = Annotated[
    list[str],
    Argument(metavar="PATH...", help="One subject's recordings: files, a folder or a pattern."),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier output.")]
Device = Annotated[str, Option(help="Where to fit: auto, cpu, cuda, cuda:1, mps.", metavar="NAME")]

Target = Annotated[list[str] | None, _text("The target event. May be repeated.", "EVENT")]
Nontarget = Annotated[
    list[str] | None, _text("The non-target event. May be repeated. Default: all others.", "EVENT")
]
Marker = Annotated[str | None, _text("The column or channel with the event codes.", "NAME")]
Sfreq = Annotated[float | None, _text("The sampling rate, if the file does not say.", "HZ")]
Band = Annotated[str | None, _text("The band-pass in Hz. Default: 0.5,12.", "LOW,HIGH")]
Tmin = Annotated[float | None, _text("The start of an epoch. Default: 0.", "SECONDS")]
Tmax = Annotated[float | None, _text("The end of an epoch. Default: 0.8.", "SECONDS")]
Channels = Annotated[str | None, _text("The channels to use. Default: the good EEG.", "A,B")]
Causal = Annotated[bool, Option("--causal", help="Filter forwards only, as live decoding needs.")]
Read = Annotated[
    list[str] | None,
    _text("Any other option of te.read, such as reference=average. May be repeated.", "KEY=VALUE"),
]
Grid = Annotated[
    list[str] | None,
    _text(
        "Values to try, such as shrinkage=0.1,0.5, or a TOML file of them. May be repeated.",
        "KEY=A,B",
    ),
]


def _events(given: list[str]) -> list[str]:
    """``2,3`` is two codes, but a name may hold a comma."""
    codes = re.compile(r"\d+(,\d+)+")
    return [e for entry in given for e in (entry.split(",") if codes.fullmatch(entry) else [entry])]


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "band": parse_value,
    "channels": parse_list,
    "marker": parse_value,
    **dict.fromkeys(["target", "nontarget", "events"], _events),
}


def read_options(read: list[str] | None, **flags: Any) -> dict[str, Any]:
    """Keywords for ``te.read``, from ``--read`` and from the flags that were given."""
    options: dict[str, Any] = {}
    for key, value in assignments("--read", read).items():
        name, _, inner = key.partition(".")
        if inner and not isinstance(options.setdefault(name, {}), dict):
            raise ValueError(f"--read gives both {name} and {key}.")
        if key == "alphabet" and isinstance(value, int | float):
            value = str(value)
        (options[name] if inner else options)[inner or name] = value
    for name, value in flags.items():
        if value is not None and value is not False and value != []:
            options[name] = _PARSERS[name](value) if name in _PARSERS else value
    return options
