"""Spatial filters as layers, losses, and networks as decoders.

Only training needs PyTorch Lightning, so its two classes are imported on first use.
"""

from typing import TYPE_CHECKING

from torch_erp._lazy import lazy_exports

if TYPE_CHECKING:
    from torch_erp.nn.data_module import ERPDataModule as ERPDataModule
    from torch_erp.nn.eegnet import EEGNet as EEGNet
    from torch_erp.nn.eegnet import EEGNetModel as EEGNetModel
    from torch_erp.nn.filters import SpatialFilter as SpatialFilter
    from torch_erp.nn.filters import TemporalFilter as TemporalFilter
    from torch_erp.nn.lightning_module import ERPModule as ERPModule
    from torch_erp.nn.losses import auc_loss as auc_loss
    from torch_erp.nn.losses import cca_loss as cca_loss
    from torch_erp.nn.losses import item_loss as item_loss
    from torch_erp.nn.network_decoder import NetworkDecoder as NetworkDecoder
    from torch_erp.nn.soft import ChannelWeights as ChannelWeights
    from torch_erp.nn.soft import SoftWindow as SoftWindow
    from torch_erp.nn.solved import Sequential as Sequential
    from torch_erp.nn.solved_layers import CCALayer as CCALayer
    from torch_erp.nn.solved_layers import CSPLayer as CSPLayer
    from torch_erp.nn.solved_layers import XdawnLayer as XdawnLayer

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "data_module": ["ERPDataModule"],
        "eegnet": ["EEGNet", "EEGNetModel"],
        "filters": ["SpatialFilter", "TemporalFilter"],
        "lightning_module": ["ERPModule"],
        "losses": ["auc_loss", "cca_loss", "item_loss"],
        "network_decoder": ["NetworkDecoder"],
        "soft": ["ChannelWeights", "SoftWindow"],
        "solved": ["Sequential"],
        "solved_layers": ["CCALayer", "CSPLayer", "XdawnLayer"],
    },
)
