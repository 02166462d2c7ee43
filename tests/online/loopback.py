"""Importing this confines liblsl to this machine, here and in every process started from here."""

import os
import sys
from pathlib import Path

CONFIG = Path(__file__).resolve().with_name("lsl_api.cfg")

if os.environ.get("LSLAPICFG") != str(CONFIG) and "mne_lsl" in sys.modules:
    raise RuntimeError("liblsl was loaded before it was confined to this machine.")
if not CONFIG.is_file():
    raise RuntimeError(f"Without {CONFIG}, liblsl would search the network.")
os.environ["LSLAPICFG"] = str(CONFIG)
