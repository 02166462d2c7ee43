"""The ERPCCA sweep as a NumPy loop that shares what ours shares, but batches nothing.

It separates the gain of sharing moments and decompositions from that of running fits together.
"""

import numpy as np
from scipy import linalg

from benchmarks import peers


def shared_loop(workload, data):
    """AUCs as (windows, shrinkages, component counts, folds)."""
    X, y, grid = data.X.numpy(), data.y, workload.grid
    fold = np.arange(len(data)) * workload.n_folds // len(data)
    blocks = [[X[(fold == f) & (y == label)] for label in (0, 1)] for f in range(workload.n_folds)]
    counts = np.array([[len(block) for block in pair] for pair in blocks], dtype=X.dtype)
    sums = np.array([[block.sum(0) for block in pair] for pair in blocks])
    by_sample = [
        [np.ascontiguousarray(block.transpose(2, 0, 1)) for block in pair] for pair in blocks
    ]
    powers = np.array([[rows.mT @ rows for rows in pair] for pair in by_sample])
    areas = np.empty((*map(len, grid.values()), workload.n_folds))
    most = max(grid["n_components"])
    for f in range(workload.n_folds):
        used = np.arange(workload.n_folds) != f
        shares = used[:, None] / (used @ counts)
        means, power = np.einsum("bk,bkct->kct", shares, sums), np.tensordot(shares / 2, powers, 2)
        test, test_y = X[fold == f], y[fold == f]
        for w, window in enumerate(grid["window"]):
            inside = peers.cut(window, data)
            centre, difference = means[..., inside].mean((0, 2)), (means[1] - means[0])[:, inside]
            difference -= difference.mean(1, keepdims=True)
            values, vectors = linalg.eigh(power[inside].mean(0) - np.outer(centre, centre))
            for s, shrinkage in enumerate(grid["shrinkage"]):
                whitening = vectors / np.sqrt((1 - shrinkage) * values + shrinkage * values.mean())
                white = whitening.T @ difference
                top = linalg.eigh(
                    white @ white.T, subset_by_index=[len(white) - most, len(white) - 1]
                )[1]
                scores = peers.cca_scores(
                    test[..., inside], (whitening @ top[:, ::-1]).T, difference
                )
                areas[w, s, :, f] = peers.auc(
                    scores.cumsum(1)[:, np.array(grid["n_components"]) - 1], test_y
                )
    return areas
