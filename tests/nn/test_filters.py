import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_erp as te
from tests.functional.test_gradients import assert_near, mixed
from torch_erp import nn
from torch_erp.nn.filters import convolution_matrix


@pytest.fixture(scope="module")
def data(device):
    return te.simulate("oddball", n_epochs=120, n_channels=6, sfreq=20).to(device)


@pytest.mark.parametrize(
    "step", [te.CCA(2, window=(0.2, 0.6)), te.Xdawn(2), te.CSP(2, "waveform"), te.PCA(3)], ids=repr
)
@pytest.mark.parametrize("trainable", [False, True])
def test_a_filter_starts_as_its_fit(step, trainable, data):
    layer = nn.SpatialFilter(step.fit(data), trainable)
    assert_near(layer(data.X) * 1e6, step(data.X) * 1e6, 1e-5)
    assert len(list(layer.parameters())) == trainable


def test_training_is_the_same_in_any_unit_and_spares_the_step(data):
    losses = []
    for unit in (1, 1e6):
        scaled = te.ERPData(data.X * unit, data.y, sfreq=data.sfreq)
        step = te.CCA(1).fit(scaled)
        layer, fitted = nn.SpatialFilter(step, trainable=True), step.filters_.clone()
        optimiser, seen = torch.optim.Adam(layer.parameters(), 0.01), []
        for _ in range(10):
            optimiser.zero_grad()
            seen.append(nn.auc_loss(layer(scaled.X)[:, 0, 7], data.y))
            seen[-1].backward()
            optimiser.step()
        assert torch.equal(step.filters_, fitted)
        losses.append(torch.stack(seen))
    assert losses[0][-1] < losses[0][0] - 0.005
    assert_near(*losses, 1e-3)


@given(st.integers(1, 14), st.integers(1, 9))
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_the_convolution_matrix_is_conv1d(length, n_times):
    kernel, x = torch.arange(1.0, length + 1), torch.arange(2.0 * n_times).view(2, 1, -1)
    expected = torch.nn.functional.conv1d(x, kernel.view(1, 1, -1), padding="same")
    assert torch.equal(x @ convolution_matrix(kernel, n_times), expected)


def test_a_temporal_filter_starts_as_the_identity(data):
    assert torch.equal(nn.TemporalFilter(5).to(data.X)(data.X), data.X)


def test_a_sharp_soft_window_is_the_hard_one(data):
    window = nn.SoftWindow(data.times, (0.2, 0.6), softness=1e-4)
    layer = nn.CCALayer(6, 16, 2, window=window).to(data.X)
    layer(data.X, data.y)
    assert_near(layer.filters, te.CCA(2, window=(0.2, 0.6)).fit(data).filters_, 1e-3)
    np.testing.assert_allclose(torch.stack(window.edges()).tolist(), (0.2, 0.6), rtol=1e-5)


def test_soft_window_and_channel_weights_find_the_response():
    y = torch.arange(200) % 2
    x = torch.randn(200, 4, 20, generator=torch.Generator().manual_seed(0))
    x[:, 2, 13:17] += y[:, None] * torch.tensor([1, 1, -1, -1])
    window, channels = nn.SoftWindow(np.arange(20) / 20, (0.3, 0.8)), nn.ChannelWeights(4)
    optimiser = torch.optim.Adam([*window.parameters(), *channels.parameters()], 0.02)
    for _ in range(60):
        optimiser.zero_grad()
        options = {"n_components": 1, "shrinkage": 0.9, "time_weight": window.weights()}
        nn.cca_loss(channels(x), y, **options).backward()
        optimiser.step()
    assert 13 <= window.weights().argmax() <= 16
    assert (channels.weights() > 0.5).tolist() == [False, False, True, False]


LAYERS = {
    "frozen": lambda data: nn.SpatialFilter(te.CCA(2).fit(data)),
    "trainable": lambda data: nn.SpatialFilter(te.CCA(2).fit(data), trainable=True),
    "temporal": lambda data: nn.TemporalFilter(3),
    "window": lambda data: nn.SoftWindow(data.times, (0.1, 0.5)),
    "channels": lambda data: nn.ChannelWeights(6),
    "eegnet": lambda data: nn.EEGNetModel(6, 16, 20).eval(),
}


@pytest.mark.parametrize("name", LAYERS)
def test_layers_under_transforms_and_copies(name, data, device):
    layer, fresh = LAYERS[name](data).to(device), LAYERS[name](data[:60]).to(device)
    x = (data.X[:8] * 1e5).requires_grad_()
    expected = layer(x)
    (slope,) = torch.autograd.grad(mixed(expected), x)

    several = torch.stack([2 * x, x])
    assert_near(
        torch.func.vmap(torch.func.grad(lambda x: mixed(layer(x))))(several)[1], slope, 1e-5
    )
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)(x)
    assert_near(torch.autograd.grad(mixed(compiled), x)[0], slope, 1e-5)
    with torch.autocast(device.type, dtype=torch.bfloat16):
        assert_near(layer(x), expected, 0.05)

    fresh.load_state_dict(layer.state_dict())
    assert torch.equal(fresh(x), expected)
    assert_near(copy.deepcopy(layer).double()(x.double()), expected, 1e-5)
    assert_near(
        copy.deepcopy(layer).half()(x if isinstance(layer, nn.SpatialFilter) else x.half()),
        expected,
        0.01,
    )
    assert layer.to("meta")(x.to("meta")).shape == expected.shape


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda data: nn.SpatialFilter(te.CCA()), "not fitted"),
        (lambda data: nn.SpatialFilter(te.LDA().fit(data)), "not LDA"),
        (lambda data: nn.SpatialFilter(te.CCA().fit(data, np.ones((2, 120)))), "single fit"),
        (lambda data: nn.SpatialFilter(te.CCA().fit(data))(data.X[:, 1:]), r"\(epochs, 6, 16\)"),
        (lambda data: nn.SpatialFilter(torch.eye(6))(data), "data.X"),
        (lambda data: nn.TemporalFilter(4), "odd"),
        (lambda data: nn.SoftWindow(data.times, (200, 600)), "outside the epoch"),
        (lambda data: nn.SoftWindow(16), "ascending times"),
    ],
)
def test_misuse_is_named(misuse, message, data):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        misuse(data)
