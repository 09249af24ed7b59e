"""Functions that have a value and a gradient, but no prox."""

import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pylops
import pyproximal as pp
import pytest
import smooth_losses as losses
from oracles import gradient, minimise, norm, slow_but
from scipy.special import expit, logsumexp, softmax, wrightomega, xlogy
from smooth_losses import ByGradient

from pyproximal_composite import (
    CompositeProx,
    ConvergenceWarning,
    Poisson,
    SumCompositeProx,
    TotalVariation,
)

M, N = 40, 24
_rng = np.random.default_rng(0)
A = _rng.uniform(0, 1, (M, N)) * (_rng.random((M, N)) < 0.3) + 1e-3
STEPS = np.repeat([0.0, 1.5, 0.2], N // 3)
SIGNS = np.where(_rng.random(M) < expit(A @ STEPS - 2), 1.0, -1.0)
COUNTS = _rng.poisson(0.6 * A @ STEPS).astype(float)
PASSED = _rng.poisson(100 * np.exp(-A @ STEPS)).astype(float)
BACKGROUND = _rng.uniform(0.1, 1, M)
Y = _rng.standard_normal(M)
D = np.diff(np.eye(M), axis=0)


def emission(z, background=0.0):
    counted = COUNTS > 0
    likelihood = cp.sum(z) - COUNTS[counted] @ cp.log((z + background)[counted])
    return likelihood + cp.transforms.indicator([z + background >= 0])


def logistic(z):
    return cp.sum(cp.logistic(-cp.multiply(SIGNS, z)))


def raising_barrier(z):
    if (z <= 0).any():
        raise ValueError("z must be positive")
    return np.sum(z - np.log(z))


def late_coupling(z):
    """Near zero it seems to be a sum over entries."""
    return max(z.sum() - 2 * M, 0)


CASES = {
    "logistic": (losses.logistic(SIGNS), logistic),
    "logistic that overflows": (losses.overflowing_logistic(SIGNS), logistic),
    "transmission": (
        losses.transmission(PASSED, 100.0),
        lambda z: 100 * cp.sum(cp.exp(-z)) + PASSED @ z,
    ),
    "emission with zero counts": (losses.emission(COUNTS), emission),
    "emission with a background": (losses.emission(COUNTS, 0.3), partial(emission, background=0.3)),
    "entropy": (losses.entropy(), lambda z: -cp.sum(cp.entr(z))),
    "barrier that raises": (
        ByGradient(raising_barrier, lambda z: 1 - 1 / z),
        lambda z: cp.sum(z - cp.log(z)),
    ),
    "log-sum-exp": (losses.log_sum_exp(), cp.log_sum_exp),
    "coupled barrier": (
        ByGradient(lambda z: -np.log(1 - z.sum()), lambda z: np.ones(M) / (1 - z.sum())),
        lambda z: -cp.log(1 - cp.sum(z)),
    ),
    "coupled far out": (
        ByGradient(
            lambda z: np.sum((z - 9) ** 2) / 2 + late_coupling(z) ** 2 / 2,
            lambda z: z - 9 + late_coupling(z),
        ),
        lambda z: cp.sum_squares(z - 9) / 2 + cp.square(cp.pos(cp.sum(z) - 2 * M)) / 2,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_prox_as_f(name):
    f, expression = CASES[name]
    result = CompositeProx(f, A, rtol=1e-7).solve(Y[:N], 0.7)
    expected = minimise(lambda x: (0.7 * expression(A @ x) + cp.sum_squares(x - Y[:N]) / 2, []), N)
    assert result.converged
    assert result.error_bound is None
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_prox_as_g_with_a_step_for_each_entry(name):
    g, expression = CASES[name]
    tau = np.linspace(0.5, 2, M)
    x = SumCompositeProx(g, pp.L1(0.3), D, rtol=1e-7).prox(Y, tau)

    def objective(x):
        return expression(x) + 0.3 * cp.norm1(D @ x) + cp.sum((x - Y) ** 2 / tau) / 2, []

    np.testing.assert_allclose(x, minimise(objective, M), atol=1e-5)


@pytest.mark.parametrize("name", slow_but(list(CASES)[:7], 0, 2, 3))
def test_minimize(name):
    f, expression = CASES[name]
    result = (TotalVariation(N, 0.1, lower=0) + 2.0 * CompositeProx(f, A)).minimize()
    expected = minimise(lambda x: (2 * expression(A @ x) + 0.1 * cp.tv(x), [x >= 0]), N)
    assert result.converged
    assert result.error_bound is None
    assert norm(result.x - expected) < 1e-3 * norm(expected - expected.mean())


@pytest.mark.parametrize("tau", [1e-12, 1e-3, 1.0, 1e4, 1e30])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_entrywise_prox_meets_the_closed_form(tau, scale):
    y = scale * Y
    x = CompositeProx(losses.emission(scale * COUNTS)).prox(y, tau)
    np.testing.assert_allclose(x, Poisson(scale * COUNTS).prox(y, tau), 1e-8, 1e-9 * scale)


def test_raw_counts_meet_lamberts_function():
    counts = 1e4 * (1 + PASSED)
    x = CompositeProx(losses.transmission(counts, 1e6)).prox(Y, 0.1)
    np.testing.assert_allclose(
        x, np.log(1e5 / wrightomega(np.log(1e5) + 0.1 * counts - Y)), 0, 1e-9
    )


def blurred(rng, side, peak):
    picture = np.full((side, side), 0.1)
    picture[side // 4 : -side // 4, side // 3 :] = 1
    picture[side // 2 :, : side // 2] += 0.5
    blur = pylops.Smoothing2D((3, 3), (side, side))
    return peak * picture, blur, rng.poisson(peak * blur @ picture.ravel())


@pytest.mark.parametrize("peak", [2, 1e4])
def test_a_picture_is_restored(rng, without_kernels, peak):
    picture, blur, counts = blurred(rng, 16, peak)
    prior = TotalVariation(picture.shape, 0.5 / np.sqrt(peak), lower=0)
    result = SumCompositeProx(prior, losses.emission(counts), blur, method="primal_dual").minimize()
    x = cp.Variable(picture.size, nonneg=True)
    differences = gradient(picture.shape).tosparse() @ x
    tv = cp.sum(cp.norm(cp.reshape(differences, (2, -1), order="C"), axis=0))
    misfit = cp.sum(cp.kl_div(counts / peak, blur.tosparse() @ x))
    cp.Problem(cp.Minimize(misfit + prior.sigma * tv)).solve(solver="CLARABEL")
    expected = peak * x.value.reshape(picture.shape)
    assert result.converged
    assert norm(result.x - expected) < 1e-3 * norm(expected - expected.mean())


@pytest.mark.slow
def test_the_weight_is_chosen_whatever_constant_the_loss_carries(rng):
    picture, blur, _ = blurred(rng, 48, 1)
    loss = losses.transmission(rng.poisson(300 * np.exp(-3 * blur @ picture.ravel())), 300)
    misfit = CompositeProx(loss, 3 * blur)
    lowered = CompositeProx(ByGradient(lambda z: loss(z) - 1e8, loss.grad), 3 * blur)
    prior = TotalVariation(picture.shape, lower=0)
    plain, choice = prior.choose_weight(misfit), prior.choose_weight(lowered)
    # Later trials are loose solves from warm starts, which magnify the rounding of the value.
    assert choice.weights[-1] == pytest.approx(plain.weights[-1], rel=1e-6)
    assert choice.scores[-1] == pytest.approx(plain.scores[-1], rel=1e-6)
    weight = choice.weight
    factors = 2.0 ** np.arange(-3, 4)
    errors = [norm((w * prior + misfit).minimize().x - picture) for w in weight * factors]
    assert 0.5 <= factors[np.argmin(errors)] <= 2


def test_complex_data():
    data = Y + 1j * Y[::-1]
    x = SumCompositeProx(pp.L1(0.4), losses.squares(data)).prox(0j * Y, 1.0)
    np.testing.assert_allclose(x, data / abs(data) * np.maximum(abs(data) - 0.4, 0) / 2, atol=1e-6)


def test_single_precision_stays_single():
    x = CompositeProx(losses.squares(Y.astype("f"))).prox(np.ones(M, "f"), 1.0)
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, (1 + Y) / 2, atol=1e-6)


def increasing():
    """No constant lies in its domain."""
    return ByGradient(lambda z: -np.log(D @ z).sum(), lambda z: -D.T @ (1 / (D @ z)))


def test_the_start_may_be_the_only_known_point_of_the_domain():
    ramp = np.arange(M) / 4
    P = SumCompositeProx(pp.L2(b=ramp + Y), increasing())
    expected = minimise(lambda x: (cp.sum_squares(x - ramp - Y) / 2 - cp.sum(cp.log(D @ x)), []), M)
    with pytest.raises(ValueError, match=r"no point was found .* Start inside its domain"):
        P.minimize()
    np.testing.assert_allclose(P.minimize(ramp).x, expected, atol=1e-3)


def test_an_end_of_the_domain_that_cannot_be_found_is_not_passed_in_silence():
    P = SumCompositeProx(losses.emission(COUNTS, BACKGROUND), pp.L1(0.01), D)
    with pytest.warns(ConvergenceWarning):
        P.prox(Y, 2.0)


def test_an_answer_on_the_edge_of_a_coupled_domain_is_refused():
    f = ByGradient(lambda z: z @ z / 2 if z.sum() < 30 else np.inf, lambda z: z + 1e-9 * z.sum())
    with pytest.raises(ValueError, match="edge of the domain"):
        CompositeProx(f).prox(9 + Y, 1.0)


def test_a_kink_that_couples_entries_is_refused():
    f = ByGradient(lambda z: abs(D @ z).sum(), lambda z: D.T @ np.sign(D @ z))
    with pytest.raises(ValueError, match="at a kink"):
        CompositeProx(f).prox(Y, 3.0)


LABELS = (SIGNS + 1) / 2


@pytest.mark.parametrize(
    ("value", "slope", "far"),
    [
        (lambda z: -LABELS @ np.log(expit(z)) - (1 - LABELS) @ np.log(1 - expit(z)), expit, 50),
        (
            lambda z: np.logaddexp(0, z).sum() - LABELS @ z,
            lambda z: np.exp(z) / (1 + np.exp(z)),
            900,
        ),
    ],
)
def test_an_overflow_is_not_taken_for_a_constraint(value, slope, far):
    P = CompositeProx(ByGradient(value, lambda z: slope(z) - LABELS))
    np.testing.assert_allclose(P.prox(Y, 1.0), CompositeProx(losses.logistic(SIGNS)).prox(Y, 1.0))
    with pytest.warns(ConvergenceWarning, match="do not overflow"):
        P.prox(far + Y, 1.0)


@pytest.mark.parametrize(
    "f",
    [
        ByGradient(lambda z: np.sum(z - xlogy(COUNTS, z)), lambda z: 1 - COUNTS / z),
        ByGradient(
            lambda z: np.sum(z - COUNTS * np.log(z.clip(1e-12))),
            lambda z: 1 - COUNTS / z.clip(1e-12),
        ),
    ],
)
def test_entries_without_a_minimum_do_not_spoil_the_others(f):
    x = SumCompositeProx(pp.Box(0), f, A).minimize().x
    np.testing.assert_allclose(x, minimise(lambda x: (emission(A @ x), [x >= 0]), N), atol=1e-4)


def test_one_huge_entry_does_not_spoil_the_others():
    y = np.append(Y[1:], 1e20)
    x = CompositeProx(losses.emission(COUNTS)).prox(y, 1.0)
    np.testing.assert_allclose(x, Poisson(COUNTS).prox(y, 1.0), 1e-9, 1e-9)


def test_masked_data_do_not_pull():
    x = CompositeProx(losses.squares(np.ma.masked_array(Y, SIGNS > 0))).prox(np.ones(M), 1.0)
    np.testing.assert_allclose(x, np.where(SIGNS > 0, 1, (1 + Y) / 2))


def test_a_gradient_that_rounds_to_single_precision():
    f = ByGradient(losses.logistic(SIGNS), lambda z: expit(z.astype("f")) - LABELS)
    x = CompositeProx(f, A, niter=3000).prox(Y[:N], 1.0)
    np.testing.assert_allclose(
        x, CompositeProx(losses.logistic(SIGNS), A).prox(Y[:N], 1.0), 0, 1e-3
    )


@pytest.mark.slow
def test_coupled_losses_of_a_matrix_under_a_ridge():
    def softmax_loss(z):
        return logsumexp(z.reshape(-1, 4), axis=1).sum() - z[::4].sum()

    f = ByGradient(softmax_loss, lambda z: softmax(z.reshape(-1, 4), 1) - [1, 0, 0, 0])
    x = (CompositeProx(f, A) + pp.L2(sigma=0.1)).minimize().x
    assert norm(A.T @ f.grad(A @ x).ravel() + 0.1 * x) < 0.1 * 1e-3 * norm(x - x.mean())


def wrong_in_one_entry(z):
    return z - Y + (np.arange(M) == 7)


WRONG = {
    "a factor": ByGradient(lambda z: np.sum((z - Y) ** 2), lambda z: z - Y),
    "a sign": ByGradient(lambda z: np.sum((z - Y) ** 2) / 2, lambda z: Y - z),
    "one entry": ByGradient(lambda z: np.sum((z - Y) ** 2) / 2, wrong_in_one_entry),
    "no value": ByGradient(lambda z: 0.0, lambda z: z - Y),
    "huge data": ByGradient(lambda z: np.sum((z - 1e7) ** 2), lambda z: z - 1e7),
    "a transpose": ByGradient(
        lambda z: z @ np.triu(A @ A.T) @ z / 2, lambda z: np.triu(A @ A.T) @ z
    ),
    "only near the data": ByGradient(
        lambda z: np.sum(np.where(abs(z - 50) < 1, (z - 50) ** 2 / 2, abs(z - 50) - 0.5)),
        lambda z: np.clip(2 * (z - 50), -1, 1),
    ),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_gradient_is_refused(name):
    with pytest.raises(ValueError, match=r"grad of f \(ByGradient\) does not match its value"):
        CompositeProx(WRONG[name]).prox(50 + Y / 2, 1.0)


ONE = np.arange(M) == 3
NOT_CONVEX = {
    "concave": ByGradient(lambda z: -z @ z / 8, lambda z: -z / 4),
    "Cauchy": ByGradient(
        lambda z: np.log1p((z - Y) ** 2).sum(), lambda z: 2 * (z - Y) / (1 + (z - Y) ** 2)
    ),
    "double well": ByGradient(lambda z: np.sum((z**2 - 1) ** 2), lambda z: 4 * z * (z**2 - 1)),
    "one entry": ByGradient(
        lambda z: z @ z + 4 * np.cos(z[3]), lambda z: 2 * z - 4 * ONE * np.sin(z)
    ),
    "saddle": ByGradient(
        lambda z: z @ z / 8 + z[0] * z[1], lambda z: z / 4 + np.pad(z[1::-1], (0, M - 2))
    ),
}


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_a_function_that_is_not_convex_is_refused(name):
    with pytest.raises(ValueError, match=r"f \(ByGradient\) is not convex"):
        CompositeProx(NOT_CONVEX[name]).prox(Y, 3.0)


def test_a_gradient_needs_a_value_and_the_right_size():
    class Valueless(pp.ProxOperator):
        def grad(self, x):
            return x

    with pytest.raises(TypeError, match="needs a value"):
        CompositeProx(Valueless(), A)
    with pytest.raises(ValueError, match="returned 39 entries for 40"):
        CompositeProx(ByGradient(np.sum, np.diff), A)
    with pytest.raises(TypeError, match="must be one number"):
        CompositeProx(ByGradient(np.exp, np.exp), A)
    with pytest.raises(ValueError, match="It raised: operands could not be broadcast"):
        CompositeProx(losses.squares(Y), A.T).prox(Y, 1.0)


class Emission(pp.ProxOperator):
    def __init__(self):
        super().__init__(None, True)
        self.background = np.zeros(1)
        self.values = 0

    def __call__(self, z):
        self.values += 1
        return np.sum(z - COUNTS * np.log(z + self.background))

    def grad(self, z):
        return 1 - COUNTS / (z + self.background)


def test_it_is_examined_once_and_again_after_a_change():
    f = Emission()
    P = CompositeProx(f)
    P.prox(Y, 1.0)
    f.values = 0
    P.prox(2 * Y, 1.0)
    assert f.values <= 2
    f.background += 2
    expected = Poisson(COUNTS).prox(Y + 2, 1.0) - 2
    np.testing.assert_allclose(P.prox(Y, 1.0), expected, atol=1e-9)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(P)).prox(Y, 1.0), expected, atol=1e-9)


def test_value_gradient_and_jacobian():
    f = losses.logistic(SIGNS)
    P = CompositeProx(f, A, rtol=1e-9)
    y = Y[:N]
    assert P.hasgrad
    assert P(y) == pytest.approx(f(A @ y))
    np.testing.assert_allclose(P.grad(y), A.T @ f.grad(A @ y))
    p = expit(A @ P.prox(y, 1.0))
    expected = np.linalg.solve(np.eye(N) + A.T @ ((p * (1 - p))[:, None] * A), STEPS)
    assert norm(P.jacobian(y, 1.0) @ STEPS - expected) < 1e-3 * norm(expected)


def test_outside_the_domain():
    P = CompositeProx(losses.emission(1 + COUNTS))
    assert P(-abs(Y)) is False
    with pytest.warns(ConvergenceWarning, match="outside the domain"):
        P.grad(-abs(Y))
