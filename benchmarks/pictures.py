"""The cases on pictures and volumes. Each takes the factor by which to grow its size."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import prox_tv
import pylops
import pyproximal as pp
from pylops.optimization.sparsity import splitbregman
from pyproximal.optimization.primal import ProximalGradient
from pyproximal.optimization.primaldual import PrimalDual
from scipy import fft
from skimage.restoration import denoise_tv_chambolle

from pyproximal_composite import CompositeProx, TotalGeneralizedVariation, TotalVariation

from .peers import Budget, Case, Ladder, Tuned, distance_to
from .problems import photograph, volume
from .whole.fft_admm import fft_admm


class _Data(pp.ProxOperator):
    """Half the squared distance from `y`, on the entries with a weight of 1."""

    def __init__(self, y: np.ndarray, weights: Any = 1.0) -> None:
        super().__init__()
        self.y, self.weights = y, weights

    def __call__(self, x: np.ndarray) -> float:
        return 0.0

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        return (x + tau * self.weights * self.y) / (1 + tau * self.weights)


def _primal_dual(data: _Data, f: Any, C: Any, square: float, step: float) -> Tuned:
    def run(tau: float, niter: int, callback: Any) -> np.ndarray:
        return PrimalDual(
            data, f, C, data.y, tau, 0.99 / (tau * square), niter=niter, callback=callback
        )

    return Tuned("PyProximal's PrimalDual", run, step)


def _case(
    title: str, build: Callable[..., Any], y: Any, peers: list[Any], drawn: bool = False
) -> Case:
    def ours(**options: Any) -> np.ndarray:
        return build(**options).prox(y, 1.0)

    error = distance_to(ours(rtol=1e-3), np.ma.getdata(y), ~np.ma.getmaskarray(y))
    return Case(
        title, ours, error, peers, curve=(lambda n: ours(rtol=0, niter=n)) if drawn else None
    )


def _side(base: int, factor: int, axes: int = 2) -> int:
    return round(base * factor ** (1 / axes))


def _isotropic(title: str, y: np.ndarray, weight: float, step: float, drawn: bool) -> Case:
    G = pylops.Gradient(y.shape, kind="forward")
    peers = [
        _primal_dual(_Data(y.ravel()), pp.L21(y.ndim, weight), G, 4 * y.ndim, step),
        Budget(
            "pyproximal.TV", lambda n: pp.TV(y.shape, weight, niter=n, rtol=0).prox(y.ravel(), 1.0)
        ),
        Budget("scikit-image", lambda n: denoise_tv_chambolle(y, weight, eps=0, max_num_iter=n)),
    ]
    return _case(title, partial(TotalVariation, y.shape, weight), y, peers, drawn)


def isotropic(factor: int) -> Case:
    y = photograph(size=_side(256, factor))
    return _isotropic("TV, 256², weight 0.1", y, 0.1, 0.04, True)


def heavy(factor: int) -> Case:
    y = photograph("astronaut", _side(128, factor))
    return _isotropic("TV, 128², weight 3", y, 3.0, 0.01, True)


def three_axes(factor: int) -> Case:
    y = volume(_side(32, factor, 3), "float64")
    return _isotropic("TV, 32³, weight 0.1", y, 0.1, 0.04, False)


def rough(factor: int) -> Case:
    y = photograph(size=_side(512, factor))
    peers = [Ladder("scikit-image's default call", lambda _: denoise_tv_chambolle(y, 0.1))]
    case = _case(
        "TV, 512², weight 0.1, at unequal error", partial(TotalVariation, y.shape, 0.1), y, peers
    )
    case.floor = math.inf
    return case


def anisotropic(factor: int) -> Case:
    y = photograph(size=_side(256, factor))
    parts = [pylops.FirstDerivative(y.shape, axis, kind="forward") for axis in (0, 1)]

    def bregman(rho: float, niter: int, callback: Any) -> np.ndarray:
        # The weight of the norm is the square of epsRL1s.
        options = {"epsRL1s": [0.1**0.5] * 2, "lambdaRL1s": [rho] * 2, "tol": 0, "iter_lim": 3}
        options |= {"niter_outer": niter, "niter_inner": 1, "callback": callback}
        return splitbregman(pylops.Identity(y.size), y.ravel(), parts, y.ravel(), **options)[0]

    peers: list[Any] = [
        Budget(
            f"prox_tv, {k}",
            lambda n, k=k: prox_tv.tv1_2d(y, 0.1, n_threads=1, max_iters=n, method=k),
        )
        for k in ("dr", "yang", "kolmogorov")
    ]
    G = pylops.VStack(parts)
    peers.append(_primal_dual(_Data(y.ravel()), pp.L1(0.1), G, 8, 0.04))
    peers.append(Tuned("PyLops' split Bregman", bregman, 2))
    build = partial(TotalVariation, y.shape, 0.1, isotropic=False)
    return _case("Anisotropic TV, 256²", build, y, peers, drawn=True)


def colour(factor: int) -> Case:
    side = _side(128, factor)
    y = np.stack([photograph(k, side) for k in ("astronaut", "camera", "coffee")], axis=-1)
    planes = pylops.VStack(
        [pylops.FirstDerivative((3, side, side), k, kind="forward") for k in (1, 2)]
    )
    C = planes @ pylops.Transpose(y.shape, (2, 0, 1))
    peers = [_primal_dual(_Data(y.ravel()), pp.L21(6, 0.2), C, 8, 0.08)]
    return _case(
        "Colour TV, 128² x 3", partial(TotalVariation, y.shape, 0.2, channel_axis=-1), y, peers
    )


def hessian(factor: int) -> Case:
    y, f = photograph(size=_side(128, factor)), pp.L21(3, 0.05)
    a, b = (pylops.FirstDerivative(y.shape, k, kind="forward") for k in (0, 1))
    H = pylops.VStack(
        [pylops.SecondDerivative(y.shape, 0), 2**0.5 * a @ b, pylops.SecondDerivative(y.shape, 1)]
    )
    peers = [_primal_dual(_Data(y.ravel()), f, H, 64, 0.04)]
    return _case("Norm of the Hessian, 128²", partial(CompositeProx, f, H), y, peers)


def inpainting(factor: int) -> Case:
    y = photograph(size=_side(128, factor))
    known, G = (
        np.random.default_rng(1).random(y.shape) > 0.3,
        pylops.Gradient(y.shape, kind="forward"),
    )
    data = _Data(np.where(known, y, y[known].mean()).ravel(), known.ravel() * 1.0)
    peers = [_primal_dual(data, pp.L21(2, 0.1), G, 8, 0.06)]
    build = partial(TotalVariation, y.shape, 0.1)
    return _case("TV, 128², 30% missing", build, np.ma.masked_array(y, ~known), peers, drawn=True)


def _tgv_operator(side: int, scale: float) -> pylops.LinearOperator:
    """Take ``x`` and its field over `scale` to ``grad x - w`` and ``sym grad w / scale``."""
    root = 0.5**0.5

    def forward(flat: np.ndarray) -> np.ndarray:
        x, u, v = flat.reshape(3, side, side)
        rows = np.zeros((5, side, side))
        rows[0, :-1] = x[1:] - x[:-1] - scale * u[:-1]
        rows[1, :, :-1] = x[:, 1:] - x[:, :-1] - scale * v[:, :-1]
        rows[2, :-2] = u[1:-1] - u[:-2]
        rows[3, :-1, :-1] = root * (u[:-1, 1:] - u[:-1, :-1] + v[1:, :-1] - v[:-1, :-1])
        rows[4, :, :-2] = v[:, 1:-1] - v[:, :-2]
        return rows.ravel()

    def adjoint(flat: np.ndarray) -> np.ndarray:
        a, b, c, d, e = flat.reshape(5, side, side)
        x, u, v = back = np.zeros((3, side, side))
        mixed = root * d[:-1, :-1]
        for ahead, behind, row in (
            (x[1:], x[:-1], a[:-1]),
            (x[:, 1:], x[:, :-1], b[:, :-1]),
            (u[1:-1], u[:-2], c[:-2]),
            (u[:-1, 1:], u[:-1, :-1], mixed),
            (v[1:, :-1], v[:-1, :-1], mixed),
            (v[:, 1:-1], v[:, :-2], e[:, :-2]),
        ):
            ahead += row
            behind -= row
        u[:-1] -= scale * a[:-1]
        v[:, :-1] -= scale * b[:, :-1]
        return back.ravel()

    return pylops.FunctionOperator(forward, adjoint, 5 * side**2, 3 * side**2)


def generalized(factor: int) -> Case:
    y = photograph(size=_side(128, factor))
    build, n = partial(TotalGeneralizedVariation, y.shape, 0.1, 0.2), y.size
    # The peer gets our own scaling of the field, with PyProximal's norms.
    scale = 0.6
    f = pp.VStack([pp.L21(2, 0.1), pp.L21(3, 0.2 * scale)], nn=[2 * n, 3 * n])
    data = _Data(np.pad(y.ravel(), (0, 2 * n)), np.arange(3 * n) < n)
    K = _tgv_operator(len(y), scale)
    return _case("TGV, 128²", build, y, [_primal_dual(data, f, K, 10.4, 0.04)], True)


def orthogonal(factor: int) -> Case:
    y, f = photograph(size=_side(256, factor)), pp.L1(0.1)
    W = pylops.signalprocessing.DCT(y.shape)
    theirs, kept = pp.Orthogonal(f, W), CompositeProx(f, W)
    return Case(
        "Sparsity in a DCT, 256², a kept operator",
        lambda **options: (CompositeProx(f, W, **options) if options else kept).prox(y, 1.0),
        distance_to(theirs.prox(y.ravel(), 1.0).reshape(y.shape), y),
        [Ladder("pyproximal.Orthogonal", lambda _: theirs.prox(y.ravel(), 1.0))],
    )


def deblurring(factor: int) -> Case:
    """Here the error is the relative excess of the objective. We take 60 steps of FISTA."""
    clean, weight = photograph(size=_side(128, factor), noise=0), 0.005
    waves = np.add.outer(fft.fftfreq(len(clean)) ** 2, fft.rfftfreq(len(clean)) ** 2)

    def blur(x: np.ndarray, spectrum: np.ndarray = np.exp(-44 * waves)) -> np.ndarray:  # noqa: B008
        return fft.irfft2(spectrum * fft.rfft2(x.reshape(clean.shape)), clean.shape).ravel()

    A, G = (
        pylops.FunctionOperator(blur, blur, clean.size),
        pylops.Gradient(clean.shape, kind="forward"),
    )
    d, f = (
        blur(clean) + 0.01 * np.random.default_rng(0).standard_normal(clean.size),
        pp.L21(2, weight),
    )

    def fista(prox: Any, niter: int, callback: Any = None) -> np.ndarray:
        return ProximalGradient(
            pp.L2(A, d), prox, d, tau=1.0, niter=niter, acceleration="fista", callback=callback
        )

    def ours(steps: int = 60, **options: Any) -> np.ndarray:
        return fista(TotalVariation(clean.shape, weight, **options), steps)

    def cost(x: np.ndarray) -> float:
        return np.sum((blur(x) - d) ** 2) / 2 + f(G @ x)

    def primal_dual(tau: float, niter: int, callback: Any) -> np.ndarray:
        both = pp.VStack([pp.L2(b=d), f], nn=[d.size, 2 * d.size])
        K = pylops.VStack([A, G])
        return PrimalDual(
            _Data(d, 0.0), both, K, d, tau, 0.11 / tau, niter=niter, callback=callback
        )

    class Deconvolve(_Data):
        spectrum = np.exp(-44 * waves)

        def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
            return blur(x + tau * self.weights, 1 / (1 + tau * self.spectrum**2))

    def inner(count: float, niter: int, callback: Any) -> np.ndarray:
        return fista(pp.TV(clean.shape, weight, niter=int(count), rtol=0), niter, callback)

    def spectra() -> tuple[np.ndarray, np.ndarray]:
        gain = Deconvolve.spectrum.astype(np.float32)
        return gain**2, gain * fft.rfft2(d.reshape(clean.shape).astype(np.float32))

    admm = fft_admm(spectra, clean.shape, weight, is_complex=False)
    least = cost(ours(400))
    peers = [
        Tuned("ADMM with an FFT solve", lambda step, *rest: admm.run((step,), *rest), *admm.first),
        Tuned("PyProximal's PrimalDual", primal_dual, 0.75),
        Tuned(
            "PrimalDual with an FFT prox", _primal_dual(Deconvolve(d, blur(d)), f, G, 8, 1).run, 1
        ),
        Tuned("FISTA with pyproximal.TV", inner, 32),
    ]
    return Case(
        "Deblurring, 60 steps of FISTA, 128²",
        ours,
        lambda x: cost(np.ravel(x).astype(float)) / least - 1,
        peers,
        curve=ours,
    )
