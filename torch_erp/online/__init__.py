"""Decoding while the signal arrives, with dynamic stopping and adaptation."""

from torch_erp.online.adaptation import Adaptation
from torch_erp.online.calibration import calibrate_stopping, evaluate_stopping
from torch_erp.online.decoder import OnlineDecoder
from torch_erp.online.lsl import LSLOutlet, LSLSource
from torch_erp.online.messages import Decision, Marker, Notice, ScoredEpoch
from torch_erp.online.replay import Replay
from torch_erp.online.stopping import Stopping

__all__ = [
    "Adaptation",
    "Decision",
    "LSLOutlet",
    "LSLSource",
    "Marker",
    "Notice",
    "OnlineDecoder",
    "Replay",
    "ScoredEpoch",
    "Stopping",
    "calibrate_stopping",
    "evaluate_stopping",
]
