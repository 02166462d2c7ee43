"""Simulated recordings as CSV files."""

import numpy as np
import pandas as pd

import torch_erp as te

LABELS = "--target 2 --nontarget 1"


def write_subject(folder, seed, paradigm="oddball", **design):
    folder.mkdir()
    design = design or {"n_epochs": 160}
    runs = te.simulate_runs(paradigm, seed, n_channels=4, sfreq=64, snr=2, **design)
    for number, run in enumerate(runs, start=1):
        table = pd.DataFrame((1e6 * run.signal.T).round(2), columns=list(run.ch_names))
        table["time"] = np.arange(len(table)) / run.sfreq
        table["marker"] = 0
        table.loc[run.samples, "marker"] = run.codes
        if "target" in run.task:
            table["label"] = 0
            shown = run.task["stimulus"] == run.task["target"][:, None]
            table.loc[run.samples, "label"] = shown.any(1).astype(int)
        table.to_csv(folder / f"run{number}.csv", index=False)
    return folder
