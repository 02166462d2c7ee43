"""The WACSP paper's comparison of features, with shrinkage LDA, on the Inria error potentials.

python -m benchmarks.wacsp_paper RECORDINGS
"""

import torch_erp as te
from benchmarks import recordings

FRONTO_CENTRAL = ["F3", "Fz", "F4", "FC3", "FCz", "FC4", "Cz", "CPz"]


def decoders():
    """The paper's eight sets of 32 features, and its other option for WACSP."""
    features = {
        "WACSP": [te.WACSP()],
        "WACSP waveform": [te.WACSP(features="waveform")],
        "CSP": [te.CSP(features="waveform"), te.Variance()],
        "PCA": [te.PCA(), te.Variance()],
        "ICA": [te.ICA(), te.Variance()],
        "xDAWN": [te.Xdawn(), te.Variance()],
        "band power": [te.PickChannels(FRONTO_CENTRAL), te.BandPower()],
        "wavelet points": [te.WaveletPoints()],
        "windowed means": [te.PickChannels(FRONTO_CENTRAL), te.IntervalMeans(length=0.16)],
    }
    # Variances differ in scale, and shrinkage towards the identity assumes that they do not.
    return {
        name: te.Decoder(*steps, te.Standardize("feature"), te.LDA())
        for name, steps in features.items()
    }


def main():
    subjects = recordings.inria(recordings.folder_argument(__doc__))
    results = te.sweep(decoders(), subjects, metrics=["auc", "accuracy", "f1"])
    comparison = te.compare(results)
    print(recordings.by_recording(results), "\n")
    print(
        results.summary().set_index("decoder")[["accuracy", "f1"]].assign(auc_rank=comparison.ranks)
    )
    print(f"\nAUC: Friedman {comparison.friedman}\nANOVA {comparison.anova}\n")
    print(comparison.pairs.query("a == 'WACSP'").to_string(index=False))


if __name__ == "__main__":
    main()
