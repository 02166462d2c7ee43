"""The base of classifiers whose score is a weighted sum of the features."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_erp.functional.lda import LinearFit, linear_scores
from torch_erp.functional.numerics import divide, dot
from torch_erp.functional.shifted import FACTORISATIONS_PER_SPECTRUM
from torch_erp.steps import settings
from torch_erp.steps.classifier import Classifier
from torch_erp.steps.outline import Outline
from torch_erp.steps.training import Training


class LinearClassifier(Classifier):
    """Flattens its input. ``coef_`` is ``(..., features)`` and ``intercept_`` ``(...)``."""

    _takes_mask = True
    coef_: Tensor
    intercept_: Tensor

    def _keep_line(self, fit: LinearFit, offset: Tensor | float = 0.0, **more: Tensor) -> None:
        self._keep(coef_=fit.coef, intercept_=fit.intercept + offset, **more)

    def _transform(self, x: Tensor) -> Tensor:
        return linear_scores(x.flatten(-len(self._input.shape)), self.coef_, self.intercept_)

    def _linear_map(self) -> tuple[Tensor, Tensor]:
        return self.coef_.unflatten(-1, self._input.shape), self.intercept_


def checked_priors(priors: Any) -> Any:
    """``"equal"``, ``"empirical"``, or the probability of a target."""
    if not isinstance(priors, str) and np.shape(priors) == (2,):
        negative, positive = (settings.positive("priors", prior) for prior in priors)
        priors = positive / (negative + positive)
    if settings.fraction("priors", priors, "equal", "empirical") in (0, 1):
        raise ValueError(f"priors must leave both classes possible, not {priors!r}.")
    return priors


def prior_log_odds(priors: str | float, training: Training) -> Tensor | float:
    """What the priors add to a log likelihood ratio."""
    if priors == "empirical":
        return torch.logit(divide(dot(training.weight, training.y), training.weight.sum(-1)))
    return 0.0 if isinstance(priors, str) else math.log(priors / (1 - priors))


def regression_outline(outline: Outline, *swept: Any) -> Outline:
    """The memory of a ``Regression``, with one matrix to solve per mask and setting."""
    order = min(outline.size, outline.n_epochs)
    solved = outline.holding(0, *swept)
    labelled, fits = math.prod(outline.fits), math.prod(solved.fits)
    matrices = max(math.prod(outline.inputs), labelled // outline.relabellings)
    if outline.size <= outline.n_epochs:
        moments = outline.moment_numbers(order**2, by_class=False) + outline.input_numbers()
    else:
        moments = 2 * outline.input_numbers() + 3 * matrices * order * outline.size
    # Past so many ridges per matrix, one spectrum serves them all.
    copies = 2 * fits if fits <= FACTORISATIONS_PER_SPECTRUM * matrices else 0
    solves = (3 * matrices + copies) * order**2
    return solved.holding(
        moments + solves + 12 * labelled * outline.n_epochs + 8 * fits * outline.size
    )
