"""Readers for public data sets, from files that you have downloaded."""

from torch_erp.datasets.bci_competition import bci_competition_2b_runs, read_bci_competition_2b
from torch_erp.datasets.guger import guger2009_runs, read_guger2009
from torch_erp.datasets.inria import read_inria_errp

__all__ = [
    "bci_competition_2b_runs",
    "guger2009_runs",
    "read_bci_competition_2b",
    "read_guger2009",
    "read_inria_errp",
]
