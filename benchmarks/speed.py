"""Sweeps against a loop of single fits, and against the floor that this machine sets.

    python -m benchmarks.speed [WORKLOAD ...]

Ours is the whole of ``sweep(...).to_frame()`` in float32 on all cores. The peer fits one at a time
on one thread, every grid point on some of the folds, and its time is divided by the cores.
"""

import argparse
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import psutil
import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from benchmarks import floors, peers
from benchmarks.sharing import shared_loop
from torch_erp.cli.bench.measure import in_new_process, peak_bytes, seconds
from torch_erp.cli.bench.workloads import WORKLOADS

CORES = torch.get_num_threads()
FOLDS_TIMED, RUNS_PER_TURN = 4, 3
# Rounding in float32 swaps a few of a fold's 9,000 pairs of scores, each worth 1e-4.
SAME_AUC = 2e-3
# What the peers do when given no settings.
NO_GRID = {
    "erpcca": {},
    "lda": {"shrinkage": 0.1},
    "xdawn": {"lda__shrinkage": 0.1},
    "csp": {"lda__shrinkage": 0.1},
}


def split(data, fold, n_folds):
    held_out = np.arange(len(data)) * n_folds // len(data) == fold
    X = data.X.numpy()
    return X[~held_out], data.y[~held_out], X[held_out], data.y[held_out], np.flatnonzero(~held_out)


def side_by_side(name, workload, subjects):
    """The fits, our seconds, the peer's per fit, and the largest difference in AUC.

    The two take turns, and each counts its best time (the peer for each grid point), since other
    work on a machine only ever adds to a time.
    """
    frame, ours, theirs, errors = workload.run(subjects, device="cpu"), [], [], []
    for number in range(FOLDS_TIMED):
        subject, fold = number % len(subjects), 3 * number % workload.n_folds
        X, y, new, new_y, place = split(subjects[subject], fold, workload.n_folds)
        rows = frame[(frame["subject"] == subject) & (frame["fold"] == fold)]
        extra = {"place": place} if name == "maxauc" else {}
        with threadpool_limits(1):
            for row in rows.to_dict("records"):
                point = {key: row[key] for key in workload.grid} | extra
                start = time.perf_counter()
                found = peers.auc(peers.PEERS[name](X, y, new, subjects[subject], **point), new_y)
                theirs.append(time.perf_counter() - start)
                errors.append(abs(found - row["auc"]))
        if not max(errors) <= SAME_AUC:
            raise SystemExit(f"{name}: the peer's AUC differs from ours by {max(errors):.4f}.")
        for _ in range(RUNS_PER_TURN):
            start = time.perf_counter()
            workload.run(subjects, device="cpu")
            ours.append(time.perf_counter() - start)
    per_fit = np.reshape(theirs, (FOLDS_TIMED, -1)).min(0).mean()
    return len(frame), min(ours), per_fit / CORES, max(errors)


def first_run_bytes(name):
    subjects = WORKLOADS[name].subjects()
    return peak_bytes(lambda: WORKLOADS[name].run(subjects, device="cpu"))[1]


def against_peer(name, subjects, rates):
    workload = WORKLOADS[name]
    psutil.cpu_times_percent()
    fits, ours, per_fit, error = side_by_side(name, workload, subjects)
    # On a shared virtual machine, this much of the cores' time went to others.
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0)
    floor = floors.seconds(name, workload, rates)
    return {
        "fits": fits,
        "ours s": ours,
        "peer ms/fit": 1e3 * per_fit,
        "ratio": per_fit * fits / ours,
        "AUC diff": error,
        "stolen %": stolen,
        "peak MB": in_new_process(first_run_bytes, name) / 1e6,
        **{f"{part} s": value for part, value in floor.items()},
        "of floor %": 100 * sum(floor.values()) / ours,
    }


def without_a_grid(name, subjects):
    """Ratios where there is little or nothing to share."""
    workload = replace(
        WORKLOADS[name], decoder=WORKLOADS[name].decoder.clone(**NO_GRID[name]), grid={}
    )
    fits, swept, per_fit, _ = side_by_side(name, workload, subjects)
    train, test = (
        subjects[0][len(subjects[0]) // workload.n_folds :],
        subjects[0][: len(subjects[0]) // workload.n_folds],
    )
    single = seconds(lambda: workload.decoder.clone().fit(train).decision_function(test), 15)
    return {
        "peer ms/fit": 1e3 * per_fit,
        "single fit ms": 1e3 * single,
        "single fit ratio": per_fit / single,
        "no grid ratio": per_fit * fits / swept,
    }


def sharing_and_batching(subjects, row):
    workload = WORKLOADS["erpcca"]
    expected = workload.run(subjects[:1], device="cpu")["auc"]
    with threadpool_limits(1):
        if not np.abs(shared_loop(workload, subjects[0]).ravel() - expected).max() <= SAME_AUC:
            raise SystemExit("The loop that shares work gives other AUCs than ours.")
        shared = seconds(lambda: shared_loop(workload, subjects[0]), 3) * len(subjects) / CORES
    peer = row["peer ms/fit"] * row["fits"] / 1e3
    sharing, batching = peer / shared, shared / row["ours s"]
    return f"ERPCCA: sharing work in NumPy gains {sharing:.0f}x, batching it {batching:.1f}x more."


def plot(table, path):
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    ax, ours = figure.subplots(), 1e3 * table["ours s"] / table["fits"]
    ax.hlines(table.index, ours, table["peer ms/fit"], color="0.8", zorder=0)
    ax.plot(ours, table.index, "o", label="torch_erp")
    ax.plot(table["peer ms/fit"], table.index, "s", label="one fit at a time")
    for name, row in table.iterrows():
        ax.annotate(
            f"{row['ratio']:.0f}×",
            (ours[name], name),
            (-7, -3),
            textcoords="offset points",
            ha="right",
        )
    ax.set(
        xscale="log",
        xlim=(ours.min() / 2.5, None),
        xlabel=f"milliseconds per fit, on {CORES} CPU cores",
    )
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--plot", metavar="FILE", help="also draw the times per fit")
    arguments = parser.parse_args()
    names = arguments.workloads or list(WORKLOADS)
    if unknown := set(names) - WORKLOADS.keys():
        parser.error(f"no such workload: {', '.join(unknown)}")
    pd.set_option(
        "display.width", 200, "display.max_columns", 30, "display.float_format", "{:.3g}".format
    )
    # Freeing a large block lets the allocator reuse memory, which can halve a peer's time.
    np.empty(31 * 2**20, np.uint8)
    rates = floors.Rates()
    print(f"{CORES} cores: {rates}\n")
    rows, small, notes = {}, {}, []
    for name in names:
        subjects = WORKLOADS[name].subjects()
        rows[name] = against_peer(name, subjects, rates)
        if name in NO_GRID:
            small[name] = without_a_grid(name, subjects)
        if name == "erpcca":
            notes.append(sharing_and_batching(subjects, rows[name]))
    print(
        *(pd.DataFrame.from_dict(table, "index") for table in (rows, small) if table),
        *notes,
        sep="\n\n",
    )
    if arguments.plot:
        plot(pd.DataFrame.from_dict(rows, "index"), arguments.plot)


if __name__ == "__main__":
    main()
