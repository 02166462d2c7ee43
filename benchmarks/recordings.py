"""The public recordings that the benchmarks use, from a folder that the user names."""

import argparse
from pathlib import Path

import pandas as pd

import torch_erp as te


def folder_argument(description):
    """The one argument of most benchmarks."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if not folder.is_dir():
        parser.error(f"{folder} is no folder")
    pd.set_option("display.width", 160, "display.max_columns", 30, "display.precision", 3)
    return folder


def guger(folder, preparation="standard"):
    """Every subject's file in ``folder``, or in its guger2009."""
    files = sorted(folder.glob("s*.mat")) or sorted(folder.glob("guger2009/s*.mat"))
    if not files:
        raise SystemExit(f"{folder} has no Guger 2009 files (s1.mat to s10.mat).")
    return {file.stem: te.datasets.read_guger2009(file, preparation) for file in files}


def competition(folder):
    return te.datasets.read_bci_competition_2b(folder / "bci-competition-2b")


def inria(folder):
    return {
        f"inria{n:02}": te.datasets.read_inria_errp(folder / "inria-errp", n)
        for n in (2, 7, 12, 13)
    }


def all_eight(folder):
    return guger(folder) | {"2b": competition(folder)} | inria(folder)


def by_recording(results, metric="auc"):
    """Decoders by recordings, with the mean."""
    table = results.by_subject().pivot_table(metric, "decoder", "subject", sort=False)
    return table.assign(mean=table.mean(axis=1))
