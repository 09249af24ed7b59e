"""The prox of ``g(x) + f(Cx + b)``."""

from .._backends.layout import Callback
from .._reading import Arguments
from .._reading.accepted import FunctionLike, Functions, Norms, Offsets, Operators
from .._solving.options import Alpha, Options
from .base import Composite, nestable


@nestable
class SumCompositeProx(Composite):
    r"""Proximal operator of :math:`x \mapsto g(x) + f(Cx + b)`.

    ``prox(y, tau)`` returns the minimiser of :math:`\|x - y\|^2 / (2 \tau) + g(x) + f(Cx + b)`.
    For maximal monotone operators, it is the resolvent of :math:`M_1 + C^H M_2(C \cdot + b)`.

    Parameters
    ----------
    g : pyproximal.ProxOperator or MonotoneOperator
        A convex function of ``x`` itself, such as bounds.
    C : linear operator, array or sparse matrix, or a list of them, optional
        Without it, `f` acts on ``x`` itself.
    f, b, rtol, atol, niter, method, mu, alpha, norm, warm, check_adjoint, callback, show
        As for :class:`CompositeProx`.

    Examples
    --------
    Total variation with an upper bound:

    >>> import numpy as np, pylops, pyproximal
    >>> from pyproximal_composite import SumCompositeProx
    >>> D = pylops.FirstDerivative(4, kind="forward")
    >>> bounded_tv = SumCompositeProx(pyproximal.Box(upper=2.0), pyproximal.L1(), D)
    >>> bounded_tv.prox(np.array([0.0, 0.0, 3.0, 3.0]), 1.0).round(6)
    array([0.5, 0.5, 2. , 2. ])
    """

    def __init__(
        self,
        g: FunctionLike,
        f: Functions,
        C: Operators | None = None,
        *,
        b: Offsets = None,
        rtol: float | None = None,
        atol: float = 0.0,
        niter: int | None = None,
        method: str = "auto",
        mu: float | None = None,
        alpha: Alpha | None = None,
        norm: Norms = None,
        warm: bool = True,
        check_adjoint: bool = True,
        callback: Callback | None = None,
        show: bool = False,
    ) -> None:
        if g is None:
            raise TypeError("g must be a PyProximal operator, got None; use CompositeProx")
        options = Options(rtol, atol, niter, method, mu, alpha, warm, check_adjoint, callback, show)
        super().__init__(Arguments(g, f, C, b, norm), options)
