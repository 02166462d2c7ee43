"""One quiet run of Lightning's trainer, with early stopping, that leaves nothing behind."""

import contextlib
import copy
import logging
import math
import signal
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_erp.nn.data_module import ERPDataModule
from torch_erp.nn.deep_extra import LightningEnvironment, pl
from torch_erp.nn.lightning_module import ERPModule


class _KeepBest(pl.callbacks.Checkpoint):
    """Records the losses, keeps the best state in memory, and stops when patience runs out.

    Lightning runs a ``Checkpoint`` last, when the pass's losses have been logged.
    """

    def __init__(self, patience: int) -> None:
        self.patience = patience
        self.history: list[list[float]] = []
        self.state: dict[str, Any] | None = None
        self.least, self.best_pass = math.inf, 0

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        logged = trainer.callback_metrics
        train, validation = (float(logged.get(k, math.nan)) for k in ("train_loss", "val_loss"))
        self.history.append([train, validation])
        if validation < self.least:
            self.least, self.best_pass = validation, len(self.history)
            self.state = copy.deepcopy(module.state_dict())
        waited = len(self.history) - self.best_pass
        if not math.isfinite(train) or ("val_loss" in logged and waited >= self.patience):
            trainer.should_stop = True


def train(module: ERPModule, data: ERPDataModule, max_epochs: int, patience: int) -> Tensor:
    """Train on the data's device, and end in the state with the least validation loss.

    Returns the training and validation loss of each pass, ``(passes, 2)``.
    """
    device, best = data.train_data.X.device, _KeepBest(patience)
    with _quiet(), _interruptible():
        pl.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" else 1,
            max_epochs=max_epochs,
            callbacks=[best],
            # Inside a SLURM job, Lightning would otherwise take this for one rank of many.
            plugins=[LightningEnvironment()],
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            limit_val_batches=0 if data.validation_data is None else None,
        ).fit(module, datamodule=data)
    if best.state is not None:
        module.load_state_dict(best.state)
    elif data.validation_data is not None or not math.isfinite(best.history[-1][0]):
        raise ValueError("Training diverged: the loss is not finite. Lower learning_rate.")
    module.to(device).zero_grad()
    return torch.tensor(best.history, dtype=torch.float32, device=device)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Hold back Lightning's banners and tips, which a sweep would print for every fold."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Lightning answers Ctrl-C by ignoring the next one and exiting. Raise it as usual instead."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
