"""The ERPCCA paper's table for its data set I: letters right, one letter held out at a time.

python -m benchmarks.erpcca_paper FOLDER      (with the Guger 2009 files s1.mat to s10.mat)
"""

import torch_erp as te
from benchmarks import recordings

PAIRS = ["R/max", "R/nb", "R/svm", "R/lda", "U/svm", "U/lda"]


def letters_right(subjects, pairs=PAIRS, contrast=False):
    """Letters of 10, by feature/classifier pair, and by subject and repetitions."""
    decoders = {pair: te.ERPCCA(3, "impulse", contrast, *pair.split("/")) for pair in pairs}
    results = te.sweep(
        decoders, subjects, {"repetitions": [5, 10, 15]}, cv=10, metrics="item_accuracy"
    )
    table = results.by_subject().pivot_table(
        "item_accuracy", "decoder", ["subject", "repetitions"], sort=False
    )
    return (10 * table).round().astype(int)


def main():
    subjects = recordings.guger(recordings.folder_argument(__doc__), "paper")
    for contrast in (False, True):
        table = letters_right(subjects, contrast=contrast)
        print(f"\nLetters of 10, {'with' if contrast else 'without'} contrast\n{table}")
        print(f"\nAccuracy in %\n{(10 * table.T.groupby('repetitions').mean().T).round(1)}")


if __name__ == "__main__":
    main()
