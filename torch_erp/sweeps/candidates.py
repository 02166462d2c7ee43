"""Matching the decoders of a sweep with their grids."""

from collections.abc import Hashable, Mapping
from typing import Any

from torch_erp._messages import unknown
from torch_erp.decoders.decoder import Decoder
from torch_erp.steps.classifier import Classifier
from torch_erp.steps.foreign import as_classifier, unwrapped
from torch_erp.sweeps.grid import SWEEP_KEYS, Grid


def named_decoders(decoder: Any) -> dict[Hashable, Classifier]:
    """One decoder or a dict of them, as a dict."""
    if not isinstance(decoder, Mapping):
        decoder = {decoder_name(decoder): decoder}
    if not decoder:
        raise ValueError("The dict of decoders is empty.")
    return {name: as_classifier(one) for name, one in decoder.items()}


def decoder_name(decoder: Any) -> str:
    """A short name: the class, or the classes of a ``Decoder``'s steps."""
    if type(decoder) is Decoder:
        return "+".join(map(decoder_name, decoder.steps))
    return type(unwrapped(decoder)).__name__


def grids_for(decoders: Mapping[Hashable, Classifier], grid: Any) -> list[Grid]:
    """Each decoder's grid: its own from a dict by name, or its keys of a common one."""
    by_name = isinstance(grid, Mapping) and grid and all(map(_is_grid, grid.values()))
    if by_name:
        for name in grid.keys() - decoders.keys():
            raise ValueError(unknown("decoder", name, decoders))
        return [grids_for({name: one}, grid.get(name))[0] for name, one in decoders.items()]
    common = Grid.parse(grid)
    known = [_known_keys(one, common) for one in decoders.values()]
    for key in common.keys:
        if not any(key in keys for keys in known):
            raise ValueError(
                unknown("grid key", key, dict.fromkeys(k for keys in known for k in keys))
            )
    return [common.keeping(keys) for keys in known]


def _is_grid(value: Any) -> bool:
    listed = value if isinstance(value, list) and value else [value]
    return all(isinstance(part, Mapping) for part in listed)


def _known_keys(decoder: Classifier, grid: Grid) -> list[str]:
    """The decoder's settings, and those of any step that the grid puts in place of one."""
    keys = list(decoder.get_params())
    for key in grid.keys:
        if key in keys and any(other.startswith(f"{key}__") for other in grid.keys):
            for value in grid.column(key)[0]:
                keys += decoder.clone(**{key: value}).get_params()
    return [*dict.fromkeys(keys), *SWEEP_KEYS]
