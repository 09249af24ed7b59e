r"""The algorithms of Adly and Le, in the paper's own symbols.

S. Adly and B. K. Le, "New General Fixed-Point Approach to Compute the Resolvent of Composite
Operators", arXiv:2502.01664.

``M`` is a :class:`~pyproximal_composite.MonotoneOperator`, or a PyProximal operator that stands
for its subdifferential. ``C`` is any operator or matrix. These functions are for study: they
stop when the iterate changes little, which says nothing of the error. ``Result.error_bound``
does, and :class:`~pyproximal_composite.CompositeProx` stops on it.
"""

from dataclasses import replace

import numpy as np

from .._backends.arrays import EPS, Array, VectorMap
from .._backends.layout import Observer
from .._operators.composite import CompositeProx
from .._reading.accepted import FunctionLike, OperatorLike
from .._reading.inputs import as_array, number
from .._solving.options import Alpha
from .._solving.result import Result
from ._fixed_point import FixedPoint
from ._spectrum import dense_gram, gram_range

__all__ = [
    "algorithm1",
    "algorithm2",
    "algorithm3",
    "best_mu",
    "contraction_factor",
    "fukushima",
    "map_N",
    "map_P",
    "map_Q",
    "micchelli_chen_xu",
    "paper_mu",
    "yosida",
]


def algorithm1(
    M: FunctionLike,
    C: OperatorLike,
    y: Array,
    lam: float,
    mu: float,
    *,
    alpha: Alpha = 0.5,
    niter: int = 100_000,
    tol: float = 1e-12,
    v0: Array | None = None,
    callback: Observer | None = None,
) -> Result:
    r"""Algorithm 1: :math:`v_{k+1} = (1 - \alpha_k) v_k + \alpha_k N(v_k)`.

    It computes :math:`J_{\lambda C^T M C}\, y = y - \lambda C^T v`.

    Parameters
    ----------
    M : MonotoneOperator or pyproximal.ProxOperator
        The maximal monotone operator.
    C : linear operator, array or sparse matrix
        The linear map.
    y : array
        The point at which the resolvent is taken.
    lam, mu : float
        The paper's :math:`\lambda` and :math:`\mu`. It converges if
        :math:`\lambda \mu \|C\|^2 < 2`.
    alpha : float or callable, optional
        The weight of the new point, in (0, 1), or a function of ``k = 0, 1, ...``.
    niter : int, optional
        Cap on iterations.
    tol : float, optional
        Stop once :math:`\|v_{k+1} - v_k\|` is at most this.
    v0 : array, optional
        The starting point; zero by default.
    callback : callable, optional
        Gets a copy of each new iterate, so ``callback=iterates.append`` records them.

    Returns
    -------
    Result
        ``dual`` is the last :math:`v_k`, and ``converged`` says whether `tol` was met.

    Warns
    -----
    ConvergenceWarning
        If the step or `alpha` is outside the convergence condition. It runs all the same.

    Examples
    --------
    >>> import numpy as np, pyproximal
    >>> from pyproximal_composite import paper
    >>> C = np.array([[-1.0, 1.0]])
    >>> paper.algorithm1(pyproximal.L1(), C, np.array([0.0, 3.0]), 1.0, 0.5).x.round(6)
    array([1., 2.])
    """
    return FixedPoint(None, M, C, y, lam, mu).run(v0, alpha, niter, tol, callback)


def algorithm2(
    M: FunctionLike,
    C: OperatorLike,
    y: Array,
    lam: float,
    mu: float,
    *,
    alpha: Alpha = 0.5,
    niter: int = 100_000,
    tol: float = 1e-12,
    u0: Array | None = None,
    callback: Observer | None = None,
) -> Result:
    r"""Algorithm 2: :math:`u_{k+1} = (1 - \alpha_k) u_k + \alpha_k Q(u_k)`.

    It is `algorithm1` in the variable :math:`u = v / \mu`, to which `u0`, `tol` and `callback`
    refer. ``Result.dual`` is still :math:`v`.
    """
    return FixedPoint(None, M, C, y, lam, mu, scaled=True).run(u0, alpha, niter, tol, callback)


def algorithm3(
    M1: FunctionLike,
    M2: FunctionLike,
    C: OperatorLike,
    y: Array,
    lam: float,
    kappa: float,
    *,
    alpha: Alpha = 0.5,
    niter: int = 100_000,
    tol: float = 1e-12,
    u0: Array | None = None,
    callback: Observer | None = None,
) -> Result:
    r"""Algorithm 3: :math:`u_{k+1} = (1 - \alpha_k) u_k + \alpha_k P(u_k)`.

    It computes the resolvent of :math:`\lambda (M_1 + C^T M_2 C)` as
    :math:`J_{\lambda M_1}(y - \lambda C^T u)`, and converges if
    :math:`\lambda \|C\|^2 / \kappa < 2`. The other arguments are those of `algorithm1`, whose
    :math:`v` is called :math:`u` here.
    """
    mu = 1 / number(kappa, "kappa")
    return FixedPoint(M1, M2, C, y, lam, mu).run(u0, alpha, niter, tol, callback)


def micchelli_chen_xu(
    M: FunctionLike,
    C: OperatorLike,
    y: Array,
    lam: float,
    mu: float,
    *,
    alpha: Alpha = 0.5,
    niter: int = 100_000,
    tol: float = 1e-12,
    u0: Array | None = None,
    callback: Observer | None = None,
) -> Result:
    r"""The iteration of Micchelli, Chen and Xu, in Moudafi's form for any monotone :math:`M`.

    The method has no :math:`\lambda` of its own, so it is applied to :math:`\lambda M`:
    :math:`x = y - \mu C^T u`, where :math:`u` is a fixed point of
    :math:`(I - J_{\lambda M / \mu})(Cy + (I - \mu CC^T) u)`. It converges if
    :math:`\mu \|C\|^2 < 2`. The arguments are those of `algorithm2`.
    """
    lam = number(lam, "lam")
    iteration = FixedPoint(None, M, C, y, 1.0, mu, scaled=True, factor=lam)
    result = iteration.run(u0, alpha, niter, tol, callback)
    return replace(result, dual=result.dual / lam)


def fukushima(M: FunctionLike, C: OperatorLike, y: Array, lam: float) -> Result:
    r"""Fukushima's formula :math:`x = y - C^T E^{-1} (I - J_{\lambda E M})(Cy)`, :math:`E = CC^T`.

    :math:`E` is formed and factored as :math:`LL^T`, so `C` should have few rows. The resolvent
    :math:`J_{\lambda E M} = L\, J_{\lambda L^T M L}\, L^{-1}` has no closed form in general, and
    is iterated to the rounding floor.

    Raises
    ------
    ValueError
        If :math:`CC^T` is not positive definite.
    """
    setting = FixedPoint(None, M, C, y, lam, 1.0)
    linear = setting.problem.blocks[0].map
    flat = setting.problem.y
    E = dense_gram(linear)
    eigenvalues = np.linalg.eigvalsh(E)
    if eigenvalues[0] <= 10 * len(E) * linear.precision * eigenvalues[-1]:
        raise ValueError(
            "Fukushima's formula needs E = CC' to be positive definite, but its smallest "
            f"eigenvalue is {eigenvalues[0]:.2e}: the rows of C are dependent"
        )
    L = np.linalg.cholesky(E)
    Cy = linear.forward(flat)
    inner = CompositeProx(M, L).solve(np.linalg.solve(L, Cy), lam)
    v = np.linalg.solve(E, Cy - L @ inner.x) / lam
    # C' E^-1 L keeps lengths, so the inner bound holds but for the rounding of the solves.
    rounding = 8 * EPS * eigenvalues[-1] / eigenvalues[0] * setting.problem.y_norm
    return replace(
        inner,
        x=setting.layout.restore(flat - lam * linear.adjoint(v)),
        dual=v,
        error_bound=inner.error_bound
        and inner.error_bound + float(rounding) + setting.output_rounding,
        method="fukushima",
    )


def yosida(M: FunctionLike, lam: float) -> VectorMap:
    r"""The Yosida approximation :math:`M_\lambda = (I - J_{\lambda M}) / \lambda`, a function."""
    lam = number(lam, "lam")

    def approximation(x: Array) -> Array:
        x = as_array(x, "x")
        return FixedPoint.yosida(M, x.ravel(), lam).reshape(x.shape)

    return approximation


def map_N(M: FunctionLike, C: OperatorLike, y: Array, lam: float, mu: float) -> VectorMap:
    r"""The map :math:`N(v) = M_{1/\mu}(Cy + (I/\mu - \lambda CC^T) v)` of Algorithm 1."""
    return FixedPoint(None, M, C, y, lam, mu)


def map_Q(M: FunctionLike, C: OperatorLike, y: Array, lam: float, mu: float) -> VectorMap:
    r"""The map :math:`Q(u) = (I - J_{M/\mu})(Cy + (I - \lambda\mu CC^T) u)` of Algorithm 2."""
    return FixedPoint(None, M, C, y, lam, mu, scaled=True)


def map_P(
    M1: FunctionLike, M2: FunctionLike, C: OperatorLike, y: Array, lam: float, kappa: float
) -> VectorMap:
    r"""The map :math:`P(u) = (M_2)_\kappa (C J_{\lambda M_1}(y - \lambda C^T u) + \kappa u)`."""
    return FixedPoint(M1, M2, C, y, lam, 1 / number(kappa, "kappa"))


def contraction_factor(C: OperatorLike, lam: float, mu: float) -> float:
    r"""The Lipschitz constant :math:`q = \|I - \lambda\mu CC^T\|` of :math:`N` and :math:`Q`.

    If it is below 1, each iteration multiplies :math:`\|v_k - v\|` by at most
    :math:`1 - \alpha_k (1 - q)`.
    """
    step = number(lam, "lam") * number(mu, "mu", zero=True)
    return max(abs(1 - step * eigenvalue) for eigenvalue in gram_range(C))


def paper_mu(C: OperatorLike, lam: float) -> float:
    r"""The paper's :math:`\mu = c / (\lambda \|E\|^2)`, for :math:`E = CC^T \succeq cI`."""
    smallest, largest = gram_range(C, definite=True)
    return smallest / (number(lam, "lam") * largest**2)


def best_mu(C: OperatorLike, lam: float) -> float:
    r"""The :math:`\mu = 2 / (\lambda (c + \|E\|))` that minimises `contraction_factor`."""
    return 2 / (number(lam, "lam") * sum(gram_range(C, definite=True)))
