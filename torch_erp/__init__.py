"""Batched, differentiable decoding of event-related potentials."""

from typing import TYPE_CHECKING

from torch_erp._lazy import lazy_exports

__version__ = "0.1.0"

# Names load on first use, so that `torch-erp --help` does not wait for torch.
if TYPE_CHECKING:
    from torch_erp.data.erp_data import ERPData as ERPData
    from torch_erp.data.joining import concatenate as concatenate
    from torch_erp.data.preprocessing import Preprocessing as Preprocessing
    from torch_erp.data.reading import read as read
    from torch_erp.data.simulation import simulate as simulate
    from torch_erp.data.simulation import simulate_runs as simulate_runs
    from torch_erp.decoders.decoder import Decoder as Decoder
    from torch_erp.decoders.erpcca import ERPCCA as ERPCCA
    from torch_erp.decoders.saving import load as load
    from torch_erp.decoders.saving import save as save
    from torch_erp.nn.eegnet import EEGNet as EEGNet
    from torch_erp.steps.cca import CCA as CCA
    from torch_erp.steps.csp import CSP as CSP
    from torch_erp.steps.decompositions import ICA as ICA
    from torch_erp.steps.decompositions import PCA as PCA
    from torch_erp.steps.electrodes import standard_electrodes as standard_electrodes
    from torch_erp.steps.features import BandPower as BandPower
    from torch_erp.steps.features import IntervalMeans as IntervalMeans
    from torch_erp.steps.features import PickChannels as PickChannels
    from torch_erp.steps.features import Variance as Variance
    from torch_erp.steps.lda import BLDA as BLDA
    from torch_erp.steps.lda import LDA as LDA
    from torch_erp.steps.lda import ToeplitzLDA as ToeplitzLDA
    from torch_erp.steps.maps import r2_similarity as r2_similarity
    from torch_erp.steps.maps import signed_r2 as signed_r2
    from torch_erp.steps.maps import sliding_auc as sliding_auc
    from torch_erp.steps.margins import SVM as SVM
    from torch_erp.steps.margins import Logistic as Logistic
    from torch_erp.steps.maxauc import MaxAUC as MaxAUC
    from torch_erp.steps.naive_bayes import NaiveBayes as NaiveBayes
    from torch_erp.steps.scaling import Standardize as Standardize
    from torch_erp.steps.scaling import Winsorize as Winsorize
    from torch_erp.steps.tangent import TangentSpace as TangentSpace
    from torch_erp.steps.template import Template as Template
    from torch_erp.steps.wacsp import WACSP as WACSP
    from torch_erp.steps.wavelets import WaveletPoints as WaveletPoints
    from torch_erp.steps.xdawn import Xdawn as Xdawn
    from torch_erp.sweeps.auto import AutoDecoder as AutoDecoder
    from torch_erp.sweeps.comparison import compare as compare
    from torch_erp.sweeps.elimination import backward_elimination as backward_elimination
    from torch_erp.sweeps.grid import sample_grid as sample_grid
    from torch_erp.sweeps.resampling import bootstrap_interval as bootstrap_interval
    from torch_erp.sweeps.resampling import permutation_test as permutation_test
    from torch_erp.sweeps.results import SweepResults as SweepResults
    from torch_erp.sweeps.sweep import sweep as sweep
    from torch_erp.sweeps.tuning import Tuned as Tuned

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "data.erp_data": ["ERPData"],
        "data.joining": ["concatenate"],
        "data.preprocessing": ["Preprocessing"],
        "data.reading": ["read"],
        "data.simulation": ["simulate", "simulate_runs"],
        "decoders.decoder": ["Decoder"],
        "decoders.erpcca": ["ERPCCA"],
        "decoders.saving": ["load", "save"],
        "nn.eegnet": ["EEGNet"],
        "steps.cca": ["CCA"],
        "steps.csp": ["CSP"],
        "steps.decompositions": ["ICA", "PCA"],
        "steps.electrodes": ["standard_electrodes"],
        "steps.features": ["BandPower", "IntervalMeans", "PickChannels", "Variance"],
        "steps.lda": ["BLDA", "LDA", "ToeplitzLDA"],
        "steps.margins": ["SVM", "Logistic"],
        "steps.maxauc": ["MaxAUC"],
        "steps.naive_bayes": ["NaiveBayes"],
        "steps.scaling": ["Standardize", "Winsorize"],
        "steps.tangent": ["TangentSpace"],
        "steps.template": ["Template"],
        "steps.wacsp": ["WACSP"],
        "steps.wavelets": ["WaveletPoints"],
        "steps.xdawn": ["Xdawn"],
        "steps.maps": ["r2_similarity", "signed_r2", "sliding_auc"],
        "sweeps.auto": ["AutoDecoder"],
        "sweeps.comparison": ["compare"],
        "sweeps.elimination": ["backward_elimination"],
        "sweeps.resampling": ["bootstrap_interval", "permutation_test"],
        "sweeps.tuning": ["Tuned"],
        "sweeps.grid": ["sample_grid"],
        "sweeps.results": ["SweepResults"],
        "sweeps.sweep": ["sweep"],
    },
    submodules=["datasets", "functional", "nn", "online", "sklearn", "viz"],
)
