"""From a recording to epochs, by one object that is stored with the decoder."""

from torch_erp.data.preprocessing.cutting import Epoch
from torch_erp.data.preprocessing.settings import Preprocessing
from torch_erp.data.preprocessing.stream import EpochStream

__all__ = ["Epoch", "EpochStream", "Preprocessing"]
