"""Decoders with grids that cover each way of batching a setting."""

import numpy as np

import torch_erp as te

WINDOWS = [None, (0.1, 0.5), (0.2, 0.6)]
GRIDS = {
    "erpcca": (
        te.ERPCCA(contrast=True),
        {"window": WINDOWS, "shrinkage": [0, 0.3], "n_components": [1, 3, 0.01]},
    ),
    "erpcca heads": (
        te.ERPCCA(2, classifier="lda"),
        {
            "features": ["R", "U"],
            "classifier": ["lda", "nb", "svm"],
            "n_components": [1, 2],
            "window": WINDOWS[1:],
        },
    ),
    "erpcca nested": (
        te.ERPCCA(classifier=te.LDA()),
        {"classifier__shrinkage": [0.1, 0.6], "model": ["impulse", "average"]},
    ),
    "cca": (
        te.Decoder(te.CCA(), te.LDA()),
        {"cca__window": WINDOWS, "cca__n_components": [1, 3], "lda__shrinkage": ["auto", 0.1, 0.5]},
    ),
    "xdawn": (
        te.Decoder(te.Xdawn(), te.LDA()),
        {
            "xdawn__n_components": [1, 2, 4],
            "xdawn__shrinkage": [0, 0.5],
            "lda": [te.LDA(0.1), te.BLDA(), te.Logistic(), te.ToeplitzLDA()],
        },
    ),
    "csp": (
        te.Decoder(te.CSP(), te.LDA()),
        {
            "csp__n_components": [1, 2, 5],
            "csp__features": ["logvar", "waveform"],
            "csp__shrinkage": [0, 0.5],
        },
    ),
    "wacsp": (
        te.Decoder(te.WACSP(), te.LDA(0.2)),
        {
            "wacsp__n_windows": [1, 3],
            "wacsp__n_components": [2, 4],
            "wacsp__features": ["var", "waveform"],
        },
    ),
    "maxauc": (
        te.Decoder(te.MaxAUC(), te.BLDA()),
        {"maxauc__n_channels": [1, 2, 4], "maxauc__polarity": ["positive", "negative"]},
    ),
    "template": (
        te.Template(),
        {
            "window": WINDOWS,
            "combine": ["rank", "mean"],
            "channels": [None, [0, 2], [3]],
            "n_best": [None, 1, 2],
        },
    ),
    "points": (
        te.Decoder(te.WaveletPoints(), te.SVM()),
        {"waveletpoints__n_points": [3, 9], "svm__C": [None, 0.01, 1.0]},
    ),
    "pca": (te.Decoder(te.PCA(), te.Variance(), te.NaiveBayes()), {"pca__n_components": [2, 4]}),
    "toeplitz": (te.ToeplitzLDA(), {"shrinkage": ["auto", 0.01, 0.5]}),
    "list of grids": (
        te.ERPCCA(),
        [{"shrinkage": [0.1, 0.2]}, {"window": WINDOWS, "contrast": [True]}, {"n_components": [1]}],
    ),
    "random": (
        te.ERPCCA(),
        te.sample_grid(
            {
                "shrinkage": np.linspace(0, 1, 9),
                "window": WINDOWS,
                "contrast": [False, True],
                "n_components": [1, 2, 3],
            },
            12,
        ),
    ),
}
