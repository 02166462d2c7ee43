import signal

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

import torch_erp as te
from torch_erp import nn
from torch_erp.nn.splitting import validation_split

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


@pytest.fixture(scope="module")
def speller():
    data = te.simulate("matrix", n_trials=8, n_repetitions=4, n_channels=6, sfreq=20, snr=2)
    return data._with(X=data.X / data.X.std())


def cca_network(n_channels, n_times, sfreq):
    return nn.Sequential(
        nn.TemporalFilter(3),
        nn.CCALayer(n_channels, n_times, 2),
        torch.nn.Flatten(),
        torch.nn.Linear(2 * n_times, 1),
    )


def trainer(**options):
    return pl.Trainer(
        accelerator="cpu",
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )


@given(share=st.floats(0.05, 0.6))
def test_the_split_keeps_trials_whole_and_overlaps_nothing(speller, share):
    train, held = validation_split(speller, share)
    assert len(set(speller.trial_index[held])) == max(1, round(8 * share))
    assert not set(speller.trial_index[held]) & set(speller.trial_index[train])
    time = speller.onset + 1e4 * speller.run
    assert np.abs(time[train, None] - time[held]).min() >= 0.775


def test_the_split_finds_targets_and_cuts_a_lone_trial(speller):
    early = te.ERPData(speller.X[:100], np.isin(np.arange(100), [5, 50]), sfreq=20)
    assert np.flatnonzero(validation_split(early, 0.2)[1]).tolist() == list(range(40, 60))
    train, held = validation_split(speller[:48], 0.25)
    assert held.sum() == 12
    assert train.sum() < 36
    with pytest.raises(ValueError, match="validation=0"):
        validation_split(speller[:48], 0.25, whole_trials=True)


def test_batches_carry_their_labels_and_balanced_weights(speller):
    numbered = speller._with(X=torch.arange(384.0).view(-1, 1, 1))
    weight = np.arange(384) % 5
    (batch,) = nn.ERPDataModule(numbered, 0, weight=weight, batch_size=999).train_dataloader()
    served = batch.x.flatten().long().numpy()
    assert sorted(served) == np.flatnonzero(weight).tolist() != served.tolist()
    assert np.array_equal(batch.y, speller.y[served])
    for label in (0, 1):
        own = weight[served] * (speller.y[served] == label)
        expected = own / own.sum() * len(served) / 2
        np.testing.assert_allclose(batch.weight * (batch.y == label), expected, rtol=1e-5)


def test_training_batches_have_one_size_and_validation_misses_nothing(speller):
    module = nn.ERPDataModule(speller[:129], speller[200:].pick([5, 4, 3, 2, 1, 0]))
    assert [len(batch.x) for batch in module.train_dataloader()] == [43] * 3
    assert torch.equal(torch.cat([batch.x for batch in module.val_dataloader()]), speller.X[200:])


def test_whole_trials_come_with_their_table(speller):
    module = nn.ERPDataModule(speller, 0.25, batch_size=96, whole_trials=True)
    batches = list(module.train_dataloader())
    assert [len(batch.x) for batch in batches] == [96] * 3
    assert all(nn.item_loss(10 * batch.y, batch.trials) < 1e-6 for batch in batches)


def test_a_plain_trainer_with_checkpoints_and_mixed_precision(speller, tmp_path):
    module, data = (
        nn.ERPModule(cca_network(6, 16, 20), learning_rate=0.03),
        nn.ERPDataModule(speller),
    )
    running = trainer(max_epochs=4, default_root_dir=tmp_path, precision="bf16-mixed")
    running.fit(module, data)
    held = data.validation_data
    path = running.checkpoint_callback.best_model_path
    loaded = nn.ERPModule.load_from_checkpoint(path, network=cca_network(6, 16, 20)).eval()
    auc = roc_auc_score(held.y, loaded(held.X).detach())
    assert auc > 0.75
    assert float(running.callback_metrics["val_auc"]) == pytest.approx(auc, abs=0.02)


def test_validation_gets_no_labels(speller):
    calls = []

    class Spy(torch.nn.Linear):
        def forward(self, x, y=None):
            calls.append((self.training, y is not None))
            return super().forward(x.flatten(1))

    running = trainer(max_epochs=1, enable_checkpointing=False)
    running.fit(nn.ERPModule(Spy(96, 2)), nn.ERPDataModule(speller))
    assert set(calls) == {(True, True), (False, False)}


@pytest.mark.parametrize("loss", ["cross_entropy", "auc", "items"])
def test_a_solved_layer_learns_under_each_loss(loss, speller):
    decoder = nn.NetworkDecoder(cca_network, loss, max_epochs=10, batch_size=96, learning_rate=0.03)
    held = speller[288:]
    decoder.fit(speller[:288])
    assert roc_auc_score(held.y, decoder.decision_function(held)) > 0.8
    assert np.array_equal(decoder.predict_items(held), held.trial_targets)
    assert decoder.network_[0].weight[0] != 0
    fresh = decoder.clone()
    fresh.load_state_dict(decoder.state_dict())
    assert np.array_equal(fresh.predict_proba(held), decoder.predict_proba(held))


class Faulty(torch.nn.Linear):
    def __init__(self, fault):
        super().__init__(96, 1)
        self.fault = fault

    def forward(self, x):
        return self.fault(super().forward(x.flatten(1)))


def test_an_interrupt_stays_an_interrupt(speller):
    def interrupt(scores):
        raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        nn.NetworkDecoder(lambda *shape: Faulty(interrupt)).fit(speller)
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda *shape: Faulty(lambda scores: scores * torch.nan), "diverged"),
        (lambda *shape: Faulty(lambda scores: scores.expand(-1, 3)), "one score or two logits"),
        (lambda *shape: None, "must return a torch.nn.Module"),
        (torch.nn.Flatten(), "must be a function"),
    ],
)
def test_a_faulty_network_is_named(build, message, speller):
    with pytest.raises((ValueError, TypeError), match=message):
        nn.NetworkDecoder(build).fit(speller)
