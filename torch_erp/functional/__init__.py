"""The maths: pure, batched, differentiable functions of tensors.

Epochs are ``(..., epochs, channels, times)``, labels ``y`` are 1 for targets and 0 for others, and
``weight`` ``(..., epochs)`` holds a weight vector per fit. All batch axes broadcast. Nothing here
checks values, or copies them from a device to the host; the steps do that.
"""

from torch_erp.functional.blda import blda
from torch_erp.functional.cca import cca
from torch_erp.functional.covariances import apply_filters
from torch_erp.functional.csp import csp
from torch_erp.functional.decompositions import ica, pca
from torch_erp.functional.features import band_power
from torch_erp.functional.lda import lda, linear_scores
from torch_erp.functional.linalg import generalized_eigh, matrix_log, matrix_power, shrink
from torch_erp.functional.margins import logistic, svm
from torch_erp.functional.maxauc import hit_vectors, sliding_areas
from torch_erp.functional.metrics import (
    balanced_error_rate,
    equal_error_rate,
    itr,
    precision_gain,
    roc_auc,
    roc_curve,
    smooth_auc,
    utility,
)
from torch_erp.functional.naive_bayes import naive_bayes, quadratic_scores
from torch_erp.functional.tangent import erp_covariances, mean_covariance, tangent_vectors
from torch_erp.functional.template import (
    mean_rank,
    sensor_auc,
    sensor_pair_auc,
    sliding_auc,
    template,
    template_scores,
)
from torch_erp.functional.toeplitz import toeplitz_lda
from torch_erp.functional.wacsp import (
    find_peaks,
    map_similarity,
    signed_r2,
    wacsp,
    window_variances,
)
from torch_erp.functional.xdawn import xdawn

__all__ = [
    "apply_filters",
    "balanced_error_rate",
    "band_power",
    "blda",
    "cca",
    "csp",
    "equal_error_rate",
    "erp_covariances",
    "find_peaks",
    "generalized_eigh",
    "hit_vectors",
    "ica",
    "itr",
    "lda",
    "linear_scores",
    "logistic",
    "map_similarity",
    "matrix_log",
    "matrix_power",
    "mean_covariance",
    "mean_rank",
    "naive_bayes",
    "pca",
    "precision_gain",
    "quadratic_scores",
    "roc_auc",
    "roc_curve",
    "sensor_auc",
    "sensor_pair_auc",
    "shrink",
    "signed_r2",
    "sliding_areas",
    "sliding_auc",
    "smooth_auc",
    "svm",
    "tangent_vectors",
    "template",
    "template_scores",
    "toeplitz_lda",
    "utility",
    "wacsp",
    "window_variances",
    "xdawn",
]
