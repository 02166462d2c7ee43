"""The template paper's comparison of rules: trained on each first half, tested on the second.

python -m benchmarks.template_paper RECORDINGS
"""

import numpy as np
import pandas as pd
import torch

import torch_erp as te
from benchmarks import recordings
from torch_erp.functional import balanced_error_rate, equal_error_rate, roc_auc


def rules(subjects):
    """A row per subject and rule."""
    halves = {
        name: (data[: len(data) // 2], data[len(data) // 2 :]) for name, data in subjects.items()
    }
    trains = [train for train, _ in halves.values()]
    counts = {"one sensor": 1, "two sensors": 2, "all sensors": None}
    grand = {label: te.Template(n_best=n).fit_grand_average(trains) for label, n in counts.items()}
    for train, test in halves.values():
        own = {label: te.Template(n_best=n).fit(train) for label, n in counts.items()}
        for kind, fitted in (("grand average", grand), ("individual", own)):
            for label, template in fitted.items():
                judged = template(test.X), torch.as_tensor(test.is_target)
                measures = {
                    "AUC": roc_auc,
                    "balanced error": balanced_error_rate,
                    "equal error": equal_error_rate,
                }
                yield {"rule": f"{kind}, {label}"} | {
                    name: f(*judged).item() for name, f in measures.items()
                }
        pairs = own["all sensors"].pair_auc(test)
        yield {"rule": "best sensor chosen on the test data", "AUC": np.diag(pairs).max()}
        yield {"rule": "best pair chosen on the test data", "AUC": pairs.max()}


def main():
    folder = recordings.folder_argument(__doc__)
    for name, subjects in (
        ("Guger", recordings.guger(folder)),
        ("Inria", recordings.inria(folder)),
    ):
        table = pd.DataFrame(rules(subjects)).groupby("rule", sort=False).mean()
        print(f"\n{name}, mean of {len(subjects)} subjects\n{table}")


if __name__ == "__main__":
    main()
