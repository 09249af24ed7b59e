"""Tensors stay tensors, and their gradients match difference quotients."""

import gc
import subprocess
import sys

import numpy as np
import pyproximal as pp
import pytest
from oracles import difference, norm, slow_but
from smooth_losses import ByGradient

from pyproximal_composite import CompositeProx, Poisson, TotalVariation, TrendFilter

torch = pytest.importorskip("torch")
checkpoint = pytest.importorskip("torch.utils.checkpoint").checkpoint

SHAPE = (5, 4, 3)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def check_gradients(prox, inputs, rng):
    """Compare each gradient with a quotient, along a random direction."""
    w = torch.tensor(rng.standard_normal(inputs[0].shape))
    (prox(*inputs) * w).sum().backward()
    for k, leaf in enumerate(inputs):
        along = torch.tensor(rng.standard_normal(tuple(leaf.shape)))
        with torch.no_grad():
            ends = [[v + e * along if v is leaf else v for v in inputs] for e in (1e-4, -1e-4)]
            expected = ((prox(*ends[0]) - prox(*ends[1])) * w).sum() / 2e-4
        assert abs((leaf.grad * along).sum() - expected) <= 3e-3 * leaf.grad.norm() + 1e-9, k


@pytest.mark.parametrize(
    ("sigma", "tau", "options"),
    slow_but(
        [
            ((5, 4), (), {"channel_axis": -1}),
            ((), (5, 1, 1), {}),
            (SHAPE, (5, 4), {"channel_axis": -1, "periodic": True}),
            ((4, 1), SHAPE, {"isotropic": False, "axes": (0, 1), "sampling": (1, 2)}),
            ((60,), (), {"huber": 0.3, "mask": np.arange(60) % 7 > 0, "lower": -0.5}),
            (SHAPE, (), {"axes": 0}),
        ],
        0,
    ),
)
def test_gradients_of_total_variation(sigma, tau, options, rng):
    inputs = rng.standard_normal(SHAPE), rng.uniform(0.5, 1.5, tau), rng.uniform(0.2, 0.4, sigma)

    def prox(y, tau, sigma):
        return TotalVariation(SHAPE, sigma, **options).prox(y, tau)

    check_gradients(prox, list(map(tensor, inputs)), rng)


@pytest.mark.parametrize("name", ["prox", "proxdual"])
@pytest.mark.parametrize(
    "P", [TrendFilter([3.0, 0, 1, 1, 7, 5], 0.3), Poisson(np.arange(6))], ids=["trend", "counts"]
)
def test_several_calls_before_one_backward_pass(P, name, rng):
    prox = getattr(P, name)
    inputs = [tensor(rng.standard_normal(6)), tensor(0.8)]
    check_gradients(lambda y, tau: prox(prox(y, tau) ** 2 + y, 0.5) + prox(-y, tau), inputs, rng)


def test_a_weight_is_learnt_in_place():
    sigma = torch.nn.Parameter(torch.tensor(0.05))
    tv, y = TotalVariation(2, sigma), torch.tensor([0.0, 1.0])
    optimiser = torch.optim.SGD([sigma], 0.5)
    optimiser.zero_grad()
    ((tv.prox(y, 1.0)[0] - 0.3) ** 2).backward()
    optimiser.step()
    assert tv.prox(y, 1.0).tolist() == pytest.approx([0.3, 0.7])


@pytest.mark.parametrize("dtype", ["float32", "float64", "bfloat16", "complex64"])
@pytest.mark.parametrize("tracked", [False, True])
def test_the_kind_is_kept(dtype, tracked):
    y = torch.tensor([[0.0, 1], [0, 1]], dtype=getattr(torch, dtype), requires_grad=tracked)
    x = TotalVariation((2, 2), 0.25).prox(y.T, 1.0)
    assert (x.dtype, x.requires_grad) == (y.dtype, tracked)
    assert norm(x.detach().to(torch.complex128).numpy() - [[0.25], [0.75]]) < 1e-5


class Foreign(pp.ProxOperator):
    def __init__(self, inner):
        self.prox = inner.prox


def test_no_gradient_is_dropped_in_silence():
    y, learnt, D = torch.arange(4.0), tensor(0.3), difference(4)
    tv = TotalVariation(4, learnt)
    refused = [
        lambda: CompositeProx(pp.L1(learnt), D).prox(y, 1.0),
        lambda: CompositeProx(pp.L1(), tensor(np.eye(4))).prox(y, 1.0),
        lambda: TotalVariation(4, lower=learnt).prox(y, 1.0),
        lambda: TotalVariation(4, huber=learnt).prox(y, 1.0),
        lambda: TrendFilter(4, learnt).prox(y, 1.0),
        lambda: TotalVariation(4).solve(y * learnt, 1.0),
        lambda: (tv + pp.L2(b=y * learnt)).minimize(),
        lambda: tv + y * learnt,
        lambda: CompositeProx(0.0 * tv, np.eye(4)).prox(y, 1.0),
        lambda: CompositeProx(tv.H, np.eye(4)).prox(y, 1.0),
        lambda: CompositeProx(Foreign(tv), np.eye(4)).prox(y * learnt, 1.0),
        lambda: CompositeProx(Foreign(learnt * TotalVariation(4))).prox(y * learnt, 1.0),
        lambda: (learnt * TotalVariation(4)).choose_tau(y),
        lambda: (learnt * TotalVariation(4)).choose_weight(pp.L2(b=y)),
        lambda: tv.solve(y, 1.0),
        lambda: tv.jacobian(y, 1.0),
        lambda: tv.choose_tau(y),
        lambda: tv(y),
        lambda: (learnt * TotalVariation(4)).solve(y, 1.0),
    ]
    for call in refused:
        with pytest.raises(TypeError, match="requires a gradient"):
            call()
    lower = torch.tensor(0.5)
    bounded = TotalVariation(4, 0.1, lower=lower)
    bounded.prox(y, 1.0)
    lower.requires_grad_()
    with pytest.raises(TypeError, match="lower requires a gradient"):
        bounded.prox(y, 1.0)
    with pytest.raises(TypeError, match="no second derivatives"):
        torch.autograd.grad(tv.prox(y, 1.0).sum(), learnt, create_graph=True)


STEP = torch.tensor([0.0, 0, 3, 3])
#: Each has the slope 0.5 in w.
LOSSES = {
    "y": lambda w: TotalVariation(4).prox(STEP + w - 1, 1.0)[0] / 2 + 0.25,
    "sigma": lambda w: TotalVariation(4, w).prox(STEP, 1.0)[0],
    "multiple": lambda w: (w * TrendFilter(4, order=1)).prox(STEP, 1.0)[0],
    "minimize": lambda w: (w * TotalVariation(4) + pp.L2(b=STEP)).minimize().x[0],
    "data": lambda w: (TotalVariation(4) + CompositeProx(pp.L2(), b=-w * STEP)).minimize().x[3] / 6,
}


def by_autograd(loss):
    def gradient(w):
        leaf = w.clone().requires_grad_()
        return torch.autograd.grad(loss(leaf).sum(), leaf)[0]

    return gradient


TRANSFORMS = {
    "grad": lambda f: lambda w: torch.func.grad(f)(w[0]),
    "jacrev of vmap": lambda f: lambda w: torch.func.jacrev(torch.vmap(f))(w).sum(0),
    "vmap of grad": lambda f: torch.vmap(torch.func.grad(f)),
    "vmap of jacrev": lambda f: torch.vmap(torch.func.jacrev(f)),
    "backward of vmap": lambda f: by_autograd(torch.vmap(f)),
    "checkpoint": lambda f: by_autograd(
        lambda w: checkpoint(f, w[0], use_reentrant=False) + f(w[1])
    ),
    "compile": lambda f: by_autograd(lambda w: sum(map(torch.compile(f, backend="aot_eager"), w))),
}


@pytest.mark.parametrize("transform", slow_but(TRANSFORMS, 2))
@pytest.mark.parametrize("name", LOSSES)
def test_transforms(name, transform):
    def squared(w):
        return LOSSES[name](w) ** 2

    # The two differ, so that a backward pass for the wrong member shows.
    weights = torch.tensor([1.0, 1.5])
    expected = torch.tensor([LOSSES[name](w.clone().requires_grad_()).item() for w in weights])
    found = TRANSFORMS[transform](squared)(weights)
    assert torch.allclose(found, expected if found.ndim else expected[0], atol=1e-4)


def test_each_member_of_a_batch_has_its_own_derivative():
    y = torch.tensor([[0.0, 3], [0, 0.5]])
    found = torch.vmap(torch.func.jacrev(lambda row: TotalVariation(2).prox(row, 1.0)))(y)
    assert torch.allclose(found, torch.stack([torch.eye(2), torch.full((2, 2), 0.5)]), atol=1e-4)
    with pytest.raises(TypeError, match="no second derivatives"):
        torch.func.grad(torch.func.grad(LOSSES["sigma"]))(torch.tensor(1.0))


def test_a_change_in_place_does_not_reach_the_backward_pass():
    C, y = torch.eye(3, dtype=torch.float64), tensor([1.0, 2, 3])
    x = CompositeProx(pp.L2(), C).prox(y, 1.0)
    C *= 3
    x.sum().backward()
    assert y.grad.tolist() == pytest.approx([0.5] * 3)


def test_a_backward_pass_frees_its_state_unless_asked_to_keep_it():
    def states():
        gc.collect()
        return sum(type(item).__name__ == "Solution" for item in gc.get_objects())

    y, before = tensor([0.0, 3]), states()
    loss = TotalVariation(2).prox(y, 1.0).sum()
    loss.backward(retain_graph=True)
    assert states() == before + 1
    loss.backward()
    assert (states(), y.grad.tolist()) == (before, pytest.approx([2, 2]))


@pytest.mark.slow
def test_pytorch_is_imported_only_when_needed():
    # PyLops itself imports PyTorch and JAX where they are installed.
    code = "import sys, pyproximal_composite as p; p.TotalVariation(2).prox([0.0, 1], 1.0);"
    code += "assert not [m for m in sys.modules if m.endswith('_bridge') and 'composite' in m]"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_loss_may_take_its_own_gradient_by_autograd():
    def gradient(z):
        z = torch.tensor(z, requires_grad=True)
        return torch.autograd.grad((z**2).sum(), z)[0].numpy()

    y = torch.linspace(-1, 1, 5, dtype=torch.float64, requires_grad=True)
    CompositeProx(ByGradient(lambda z: z @ z, gradient)).prox(y, 1.0).sum().backward()
    np.testing.assert_allclose(y.grad, np.full(5, 1 / 3), rtol=1e-3)
