"""Small inputs, and checks of gradients against finite differences."""

import torch

N_EPOCHS, N_CHANNELS, N_TIMES = 30, 4, 7


def make_inputs(device, seed=0):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    y = (torch.arange(N_EPOCHS) % 3 == 0).double()
    sources = normal(N_EPOCHS, N_CHANNELS, N_TIMES) + y[:, None, None] * normal(N_CHANNELS, N_TIMES)
    inputs = {
        "x": (torch.eye(N_CHANNELS) + normal(N_CHANNELS, N_CHANNELS) / 3) @ sources,
        "y": y,
        "weight": 0.5 + normal(N_EPOCHS).sigmoid(),
        "time_weight": 0.2 + normal(N_TIMES).sigmoid(),
        "channel_weight": 0.5 + normal(N_CHANNELS).sigmoid(),
        **{
            key: torch.tensor(value, dtype=torch.float64)
            for key, value in {"shrinkage": 0.2, "temperature": 0.5, "C": 0.1}.items()
        },
    }
    return {key: value.to(device) for key, value in inputs.items()}


def mixed(values):
    """One number that depends on every entry."""
    place = torch.arange(values.numel(), device=values.device).to(values)
    return (values.flatten() * (place + 0.5).sin()).sum()


def gradients(function, inputs, keys):
    leaves = {key: inputs[key].clone().requires_grad_() for key in keys}
    found = torch.autograd.grad(mixed(function(inputs | leaves)), list(leaves.values()))
    return dict(zip(keys, found, strict=True))


def assert_near(found, expected, tolerance):
    assert found.isfinite().all()
    assert (found - expected).norm() <= tolerance * expected.norm() + 1e-12


def away_from_kinks(name, inputs):
    """For the SVM, data in which no epoch is about to cross the margin."""
    return make_inputs(inputs["x"].device, 3) if "svm" in name else inputs


def assert_gradcheck(function, inputs, keys, name=""):
    inputs = away_from_kinks(name, inputs)
    for key in keys:
        assert torch.autograd.gradcheck(
            lambda value, key=key: function(inputs | {key: value}),
            inputs[key].clone().requires_grad_(),
            eps=step_for(name),
            atol=1e-5 if "svm" in name else 1e-7,
            rtol=1e-3 if "svm" in name else 1e-4,
            fast_mode=True,
        ), key


def step_for(name):
    """The SVM's solver stops at a gap of 1e-9, which a shorter step would magnify."""
    return 2e-4 if "svm" in name else 1e-5


def assert_slope(function, start, direction, step=1e-5):
    """The gradient along ``direction`` against a one-sided difference of second order."""
    leaf = start.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(mixed(function(leaf)), leaf)
    assert gradient.isfinite().all()
    with torch.no_grad():
        here, near, far = (mixed(function(start + k * step * direction)) for k in range(3))
    slope = (4 * near - 3 * here - far) / (2 * step)
    torch.testing.assert_close(
        (gradient * direction).sum(), slope, rtol=1e-3, atol=1e-6 * (1 + abs(here))
    )


def noise_like(values, seed=1):
    return torch.randn(values.shape, generator=torch.Generator().manual_seed(seed)).to(values)
