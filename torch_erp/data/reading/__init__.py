"""Reading recordings from disk."""

from torch_erp.data.preprocessing.recording import Events, Recording
from torch_erp.data.reading.event_names import match_events
from torch_erp.data.reading.folders import find_recordings
from torch_erp.data.reading.opening import open_recording
from torch_erp.data.reading.options import ReadOptions
from torch_erp.data.reading.reader import read, read_with_events
from torch_erp.data.reading.runs import open_runs

__all__ = [
    "Events",
    "ReadOptions",
    "Recording",
    "find_recordings",
    "match_events",
    "open_recording",
    "open_runs",
    "read",
    "read_with_events",
]
