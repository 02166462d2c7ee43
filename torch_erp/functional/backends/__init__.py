"""The few operations whose best form depends on the device.

The CPU's own paths give the same values as the general ones, and step aside for any tensor that is
not plain CPU memory.
"""

from torch_erp.functional.backends.host import output, surely_finite
from torch_erp.functional.backends.masks import Subset, subsets
from torch_erp.functional.backends.products import numpy_products, product, transposed
from torch_erp.functional.backends.sorting import (
    argsort,
    most_set,
    search_between,
    sort,
    sort_weighted,
    untied_auc,
)
from torch_erp.functional.backends.splitting import count_slices, eigh, in_slices, over_cores
from torch_erp.functional.backends.threads import single_core_threads

__all__ = [
    "Subset",
    "argsort",
    "count_slices",
    "eigh",
    "in_slices",
    "most_set",
    "numpy_products",
    "output",
    "over_cores",
    "product",
    "search_between",
    "single_core_threads",
    "sort",
    "sort_weighted",
    "subsets",
    "surely_finite",
    "transposed",
    "untied_auc",
]
