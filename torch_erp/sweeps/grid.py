"""Grids of settings: their points, numbered, and how they appear in the results."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torch_erp.steps import settings

SWEEP_KEYS = ("channels", "repetitions", "train_size")
Product = dict[str, list[Any]]


def sample_grid(
    space: Mapping[str, Any], n_points: int, seed: int = 0
) -> list[dict[str, list[Any]]]:
    """A seeded random sample of settings, to use as a grid.

    ``space`` maps names to lists, or to SciPy distributions. Lists alone are sampled without
    replacement.
    """
    from sklearn.model_selection import ParameterSampler

    n_points = settings.count("n_points", n_points)
    listed = {k: v if hasattr(v, "rvs") else _values(k, v) for k, v in space.items()}
    points = ParameterSampler(listed, n_points, random_state=seed)
    return [{key: [_plain(point[key])] for key in space} for point in points]


class Grid:
    """A list of products of values. Points are numbered through them, the last key fastest."""

    def __init__(self, products: list[Product]) -> None:
        self.products = products
        self.sizes = [math.prod(map(len, product.values())) for product in products]
        self.keys = list(dict.fromkeys(key for product in products for key in product))

    @classmethod
    def parse(cls, grid: Any) -> "Grid":
        """From None, a dict of lists, or a list of such dicts."""
        listed = [grid or {}] if grid is None or isinstance(grid, Mapping) else grid
        if (
            not isinstance(listed, Sequence)
            or not listed
            or not all(isinstance(p, Mapping) for p in listed)
        ):
            raise ValueError(
                f"grid must be a dict of lists, or a list of such dicts, not {grid!r:.60}."
            )
        return cls([{str(key): _values(key, values) for key, values in p.items()} for p in listed])

    def __len__(self) -> int:
        return self.n_points

    @property
    def n_points(self) -> int:
        """The number of points, which may be too large for ``len``."""
        return sum(self.sizes)

    def keeping(self, keys: Iterable[str]) -> "Grid":
        """The grid over these keys only."""
        kept = set(keys)
        if kept >= set(self.keys):
            return self
        products = [
            {key: values for key, values in p.items() if key in kept} for p in self.products
        ]
        return Grid(list({repr(product): product for product in products}.values()))

    def point(self, number: int) -> dict[str, Any]:
        """The settings of one point."""
        for product, size in zip(self.products, self.sizes, strict=True):
            if number < size:
                places = np.unravel_index(number, [len(values) for values in product.values()])
                return {
                    key: product[key][place] for key, place in zip(product, places, strict=True)
                }
            number -= size
        raise IndexError("The grid has no such point.")

    def column(self, key: str) -> tuple[list[Any], NDArray[np.intp]]:
        """The values that a key takes, and each point's index into them; -1 where it is not set."""
        values: list[Any] = []
        codes = []
        for product, size in zip(self.products, self.sizes, strict=True):
            if key not in product:
                codes.append(np.full(size, -1))
                continue
            codes.append(len(values) + np.arange(size) // stride(product, key) % len(product[key]))
            values += product[key]
        return values, np.concatenate(codes)


def stride(product: Product, key: str) -> int:
    """How far apart the numbers of two points are that differ by one step in ``key``."""
    later = list(product)[list(product).index(key) + 1 :]
    return math.prod(len(product[name]) for name in later)


def _values(key: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise ValueError(f"The grid's {key!r} must be a list of values: write [{values!r}].")
    listed = [_checked(key, _plain(value)) for value in values]
    if not listed:
        raise ValueError(f"The grid's {key!r} has no values.")
    return listed


def _plain(value: Any) -> Any:
    """Python numbers and tuples, which compare, hash and print as users expect."""
    if isinstance(value, np.ndarray | np.generic | Tensor):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple | range) else value


def _checked(key: str, value: Any) -> Any:
    if key == "repetitions":
        return settings.count(key, value, None)
    if key == "channels":
        settings.channels(value)
    if key == "train_size" and isinstance(settings.positive(key, value, None), float) and value > 1:
        return settings.count("train_size (unless a share up to 1.0)", value)
    return value
