"""Two classes in the user's own labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_erp._messages import listing
from torch_erp.data.columns import as_array


@dataclass(frozen=True)
class Classes:
    """The labels of the non-target and the target class."""

    negative: Any = 0
    positive: Any = 1

    def decode(self, is_target: NDArray[np.bool_]) -> NDArray[Any]:
        """Labels for an array of decisions."""
        labels: NDArray[Any] = as_array([self.negative, self.positive])[is_target.astype(np.intp)]
        return labels


def find_classes(y: NDArray[Any], positive: Any = None) -> Classes:
    """Work out which label marks targets. One of the classes may be absent from ``y``."""
    labels = list(dict.fromkeys(y.tolist()))
    if len(labels) > 2:
        raise ValueError(
            f"y must hold two labels, but has {len(labels)}: {listing(labels)}. "
            "Select the epochs of two classes, or merge labels."
        )
    if positive is None:
        return _conventional_classes(labels)
    positive = positive.item() if hasattr(positive, "item") else positive
    others = [label for label in labels if label != positive]
    other_kind = len(labels) == 1 and isinstance(labels[0], str) != isinstance(positive, str)
    if len(others) == 2 or other_kind:
        raise ValueError(f"positive={positive!r} is not among the labels: {listing(labels)}.")
    as_given = next((label for label in labels if label == positive), positive)
    return Classes(others[0] if others else _stand_in(positive), as_given)


def _conventional_classes(labels: list[Any]) -> Classes:
    if all(isinstance(label, str) for label in labels):
        spelt = {"".join(filter(str.isalnum, label.casefold())): label for label in labels}
        if len(spelt) == len(labels) and set(spelt) <= {"target", "nontarget"}:
            return Classes(spelt.get("nontarget", "NonTarget"), spelt.get("target", "Target"))
    else:
        kind = type(labels[0])
        for negative in (0, -1):
            if set(labels) <= {negative, 1}:
                return Classes(kind(negative), kind(1))
    raise ValueError(
        f"Cannot tell which of the labels {listing(labels)} marks the targets. "
        "Name it with positive=..."
    )


def _stand_in(positive: Any) -> Any:
    """A label for non-targets where the data have none."""
    if isinstance(positive, str):
        return "NonTarget" if positive == "Target" else f"not {positive}"
    return type(positive)(not positive)
