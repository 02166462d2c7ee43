import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_erp as te
from tests.functional.test_gradients import assert_near, lose_rank, make_inputs, mixed
from torch_erp import nn

TIMES = np.arange(7) / 10
KINDS = {
    "cca": (nn.CCALayer, te.CCA, {}),
    "cca contrast": (nn.CCALayer, te.CCA, {"contrast": True}),
    "cca average": (nn.CCALayer, te.CCA, {"contrast": True, "model": "average"}),
    "xdawn": (nn.XdawnLayer, te.Xdawn, {}),
    "xdawn target": (nn.XdawnLayer, te.Xdawn, {"classes": "target"}),
    "csp": (nn.CSPLayer, te.CSP, {}),
}
every_kind = pytest.mark.parametrize("kind", KINDS)
every_class = pytest.mark.parametrize("kind", ["cca", "xdawn", "csp"])


@pytest.fixture
def batch(device):
    inputs = make_inputs(device)
    return inputs["x"], inputs["y"], inputs["weight"]


def make(kind, like, **options):
    layer, _, own = KINDS[kind]
    return layer(*like.shape[-2:], 2, **({"shrinkage": 0.125} | own | options)).to(like)


def learning(kind, like):
    return make(kind, like, learn_shrinkage=True, window=nn.SoftWindow(TIMES, (0.1, 0.5)))


def closed_form(kind, x, y, weight=None):
    _, step, own = KINDS[kind]
    data = te.ERPData(x, y.long().cpu(), sfreq=10)
    return step(2, shrinkage=0.125, **own).fit(data, weight).filters_


def assert_same_but_for_signs(found, expected, tolerance=1e-9):
    assert_near(found * (found * expected).sum(-1, keepdim=True).sign(), expected, tolerance)


@every_kind
def test_a_training_pass_applies_the_closed_form_fit(kind, batch):
    x, y, weight = batch
    assert_near(make(kind, x)(*batch), closed_form(kind, x, y, weight) @ x, 1e-9)


@given(st.sampled_from(list(KINDS)), st.lists(st.integers(1, 29), max_size=5, unique=True))
def test_without_forgetting_any_batches_give_the_fit_to_all_epochs(kind, cuts):
    x, y, weight = (make_inputs("cpu")[key] for key in ("x", "y", "weight"))
    x = x + torch.linspace(0, 3, len(x)).view(-1, 1, 1)
    layer = make(kind, x, momentum=None)
    for part in zip(*(v.tensor_split(sorted(cuts)) for v in (x, y, weight)), strict=True):
        assert layer(*part).isfinite().all()
    assert_same_but_for_signs(layer.filters, closed_form(kind, x, y, weight))


@every_kind
def test_momentum_discounts_earlier_batches(kind, batch):
    x, y, _ = batch
    layer = make(kind, x, momentum=0.25)
    layer(x[:15], y[:15])
    layer(x[15:], y[15:])
    assert_same_but_for_signs(layer.filters, closed_form(kind, x, y, [0.75] * 15 + [1] * 15))
    layer.reset_running_moments()
    layer(x[15:], y[15:])
    assert_same_but_for_signs(layer.filters, closed_form(kind, x[15:], y[15:]))


@every_class
def test_evaluation_ignores_labels_and_batch_and_changes_nothing(kind, batch):
    x, y, _ = batch
    layer = make(kind, x)
    trained = layer(x, y)
    before = copy.deepcopy(layer.eval().state_dict())
    assert_near(layer(x, 1 - y), trained, 1e-9)
    assert_near(layer(x[3:4]), trained[3:4], 1e-9)
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


@every_class
def test_a_batch_without_targets_borrows_them(kind, batch):
    x, y, _ = batch
    layer = make(kind, x)
    layer(x, y)
    others = x[y == 0].requires_grad_()
    output = layer(others, y[y == 0])
    mixed(output).backward()
    assert output.abs().amax((0, 2)).min() > 0
    assert others.grad.isfinite().all()
    assert_same_but_for_signs(layer.filters[-1], layer.running_filters[-1])
    if kind != "xdawn":
        assert_same_but_for_signs(layer.filters, closed_form(kind, x, y))


@every_class
def test_a_batch_that_overflows_is_not_remembered(kind, batch):
    x, y, _ = batch
    layer = make(kind, x)
    layer(x, y)
    before, spoilt = layer.filters, x.clone()
    spoilt[0, 0, 0] = torch.inf
    assert not layer(spoilt, y).isfinite().all()
    assert_near(layer.filters, before, 1e-12)


@pytest.mark.parametrize("kind", ["cca", "xdawn target"])
def test_signs_hold_where_the_closed_form_flips(kind):
    # A dipole's two largest weights are equal and opposite, so noise picks the closed form's sign.
    generator = torch.Generator().manual_seed(0)
    dipole, y = torch.tensor([1.0, -1, 0, 0]), (torch.arange(60) % 2).float()
    response = dipole[:, None] * torch.tensor([0.0, 0, 1, 2, 1, 0, 0]) * y[:, None, None]
    layer, ours, theirs = make(kind, response), set(), set()
    for _ in range(12):
        x = response + torch.randn(response.shape, generator=generator)
        ours.add(int((layer(x, y)[:, 0] * (dipole @ x)).sum().sign()))
        theirs.add(int((closed_form(kind, x, y)[0] @ dipole).sign()))
    assert theirs == {-1, 1}
    assert ours == {int((layer.filters[0] @ dipole).sign())}


@every_kind
def test_gradcheck(kind, batch):
    x, y, weight = batch
    layer = learning(kind, x)
    layer(*batch)
    layer.track_running_moments = False
    names, parameters = zip(*layer.named_parameters(), strict=True)
    assert len(names) == 3

    def output(x, weight, *values):
        return torch.func.functional_call(
            layer, dict(zip(names, values, strict=True)), (x, y, weight)
        )

    leaves = [value.detach().clone().requires_grad_() for value in (x, weight, *parameters)]
    assert torch.autograd.gradcheck(output, leaves, fast_mode=True)


@every_class
def test_float32_volts_with_lost_rank(kind, batch):
    x, y, _ = batch
    found = {}
    for dtype in (torch.float32, torch.float64):
        volts = (lose_rank(x) * 1e-6).to(dtype).requires_grad_()
        layer = make(kind, volts, shrinkage=0)
        mixed(layer(volts, y)).backward()
        found[dtype] = volts.grad, layer.eval()(volts)
    for single, double in zip(*found.values(), strict=True):
        assert_near(single / double.abs().max(), double / double.abs().max(), 1e-3)


@every_class
def test_two_passes_before_one_backward(kind, batch):
    layer = learning(kind, batch[0])
    loss = mixed(layer(*batch)) + mixed(layer.eval()(batch[0])) + mixed(layer.train()(*batch))
    loss.backward()
    assert all(parameter.grad.abs() > 0 for parameter in layer.parameters())


@every_class
@pytest.mark.parametrize("training", [True, False])
def test_vmap_of_grad(kind, training, batch):
    x, y, _ = batch
    layer = learning(kind, x)
    layer(x, y)
    layer.train(training).track_running_moments = False

    def loss(parameters, x):
        return mixed(torch.func.functional_call(layer, parameters, (x, y)))

    parameters, several = dict(layer.named_parameters()), torch.stack([x, x.flip(-1)])
    found = torch.func.vmap(torch.func.grad(loss), (None, 0))(parameters, several)
    expected = torch.autograd.grad(
        loss(parameters, several[1]), list(parameters.values()), materialize_grads=True
    )
    for batched, single in zip(found.values(), expected, strict=True):
        assert_near(batched[1], single, 1e-7)


@every_class
def test_vmap_trains_a_layer_per_subject(kind, batch):
    x, y, _ = batch
    subjects, layers = torch.stack([x, x.flip(-2)]), [make(kind, x), make(kind, x)]
    _, buffers = torch.func.stack_module_state(layers)
    torch.func.vmap(lambda b, x: torch.func.functional_call(layers[0], b, (x, y)))(
        buffers, subjects
    )
    layers[1](subjects[1], y)
    for name, expected in layers[1].named_buffers():
        assert_near(buffers[name][1], expected, 1e-9)


@every_class
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_autocast(kind, half, batch, device):
    x, y = (batch[0] * 1e-6).float(), batch[1]
    plain, mixed_precision = learning(kind, x), learning(kind, x)
    with torch.autocast(device.type, dtype=half):
        found = [mixed_precision(x, y), mixed_precision.eval()(x)]
    for output in found:
        assert_near(output * 1e6, plain(x, y) * 1e6, 1e-4)

    network = nn.Sequential(nn.TemporalFilter(3), make(kind, x)).to(device)
    with torch.autocast(device.type, dtype=half):
        output = network(x * 1e6, y)
    mixed(output).backward()
    assert output.dtype == half
    assert_near(output.float(), network(x * 1e6, y), 0.1)
    assert 0 < network[0].weight.grad.norm() < torch.inf


@every_class
def test_compiles_to_one_graph(kind, batch):
    x, y, _ = batch
    plain = nn.Sequential(nn.TemporalFilter(3), learning(kind, x)).to(x)
    twin = copy.deepcopy(plain)
    torch.compiler.reset()
    # Tracing the backward takes long, and the layers share all of it that is hand-written.
    backend = "aot_eager" if kind == "csp" else "eager"
    compiled = torch.compile(twin, backend=backend, fullgraph=True)
    for network in (plain, compiled):
        mixed(network(x, y)).backward()
    for found, expected in zip(twin.parameters(), plain.parameters(), strict=True):
        assert_near(found.grad, expected.grad, 1e-7)
    with torch.no_grad():
        assert_near(compiled.eval()(x), plain.eval()(x), 1e-9)


@every_class
def test_state_dict_deepcopy_and_to(kind, batch):
    x, y = (batch[0] * 1e-6).float(), batch[1]
    layer = learning(kind, x)
    mixed(layer(x, y)).backward()
    expected, fresh = layer.eval()(x), learning(kind, x).eval()
    fresh.load_state_dict(layer.state_dict())
    assert torch.equal(fresh(x), expected)
    assert torch.equal(copy.deepcopy(layer)(x), expected)
    assert_near(copy.deepcopy(layer).double()(x.double()) * 1e6, expected * 1e6, 1e-4)
    assert_near(copy.deepcopy(layer).half()(x) * 1e6, expected * 1e6, 2e-2)
    on_meta = layer.to("meta").train()(x.to("meta"), y.to("meta"))
    assert on_meta.is_meta
    assert on_meta.shape == expected.shape


def test_sequential_hands_labels_to_nested_layers(batch):
    x, y, weight = batch
    network = nn.Sequential(nn.Sequential(make("cca", x)), torch.nn.Flatten())
    assert torch.equal(network(x, y, weight), make("cca", x)(x, y, weight).flatten(1))
    assert torch.equal(network[:1](x, y.bool().cpu().numpy()), make("cca", x)(x, y))


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda layer, x, y: layer(x), "needs the labels"),
        (lambda layer, x, y: layer(x, y + 1), "1 for targets and 0"),
        (lambda layer, x, y: layer(x, ["Target"] * 30), "data.is_target"),
        (lambda layer, x, y: layer(x, y[1:]), "30 epochs"),
        (lambda layer, x, y: layer(x, y, y[1:]), "weight has shape"),
        (lambda layer, x, y: layer(x, y, -y), "not negative"),
        (lambda layer, x, y: layer(x.mT, y), r"\(epochs, 4, 7\)"),
        (lambda layer, x, y: layer(x[None], y), "vmap"),
        (lambda layer, x, y: layer.eval()(x), "no running moments"),
        (lambda *_: nn.CCALayer(2, 7, 3), "2 channels"),
        (lambda *_: nn.CCALayer(4, 7, momentum=0), "momentum"),
        (lambda *_: nn.CCALayer(4, 7, learn_shrinkage=True), "above 0"),
        (lambda *_: nn.CCALayer(4, 7, window=(0, 1)), "SoftWindow"),
        (lambda *_: nn.CCALayer(4, 8, window=nn.SoftWindow(TIMES)), "7 times"),
    ],
)
def test_misuse_is_named(misuse, message, batch):
    x, y, _ = batch
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        misuse(make("cca", x), x, y)
