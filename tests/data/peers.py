"""scikit-learn's view of how hard a data set is."""

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import roc_auc_score


def shrinkage_lda():
    return LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")


def contiguous_auc(data, folds=5, spatial_filter=None):
    """Shrinkage LDA's mean AUC over contiguous folds that keep trials whole."""
    X, y = data.X.double().numpy(), data.is_target.astype(int)
    unit = np.arange(len(y)) if data.trial is None else data.trial_index
    fold = unit * folds // (unit.max() + 1)
    aucs = []
    for test in fold == np.arange(folds)[:, None]:
        Z = X if spatial_filter is None else spatial_filter.fit(X[~test], y[~test]).transform(X)
        Z = Z.reshape(len(y), -1)
        scores = shrinkage_lda().fit(Z[~test], y[~test]).decision_function(Z[test])
        aucs.append(roc_auc_score(y[test], scores))
    return np.mean(aucs)
