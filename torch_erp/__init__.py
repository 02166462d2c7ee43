"""Batched, differentiable decoding of event-related potentials."""

from typing import TYPE_CHECKING

from torch_erp._lazy import lazy_exports

__version__ = "0.1.0"

# Names load on first use, so that `torch-erp --help` does not wait for torch.
if TYPE_CHECKING:
    from torch_erp.data.erp_data import ERPData as ERPData

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "data.erp_data": ["ERPData"],
    },
    submodules=["functional"],
)
