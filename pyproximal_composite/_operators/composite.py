"""The prox of ``f(Cx + b)``."""

from .._backends.layout import Callback
from .._reading import Arguments
from .._reading.accepted import Functions, Norms, Offsets, Operators
from .._solving.options import Alpha, Options
from .base import Composite, nestable


@nestable
class CompositeProx(Composite):
    r"""Proximal operator of :math:`x \mapsto f(Cx + b)`.

    ``prox(y, tau)`` returns the minimiser of :math:`\|x - y\|^2 / (2 \tau) + f(Cx + b)`.
    For a maximal monotone operator :math:`M` in place of :math:`\partial f`, it is the
    resolvent of :math:`x \mapsto C^H M(Cx + b)`. It is computed to a tolerance, with a proved
    bound on the error wherever one exists.

    Parameters
    ----------
    f : pyproximal.ProxOperator or MonotoneOperator, or a list of them
        A convex function. With lists, the function is :math:`\sum_i f_i(C_i x + b_i)`.
    C : linear operator, array or sparse matrix, or a list of them, optional
        Any PyLops or SciPy operator with an adjoint. Without it, `f` acts on ``x`` itself.
    b : array or float, or a list of them, optional
        Offset inside `f`.
    rtol : float, optional
        Stop once the error is at most ``atol + rtol * norm(y - x)``. The default demands
        ``1e-2``, and goes further where that is cheap or where an outer solver needs it.
    atol : float, optional
        Absolute part of the tolerance.
    niter : int, optional
        Cap on iterations, 100,000 by default. ``rtol=0, niter=N`` asks for a fixed budget,
        and does not warn.
    method : str, optional
        ``"auto"`` picks the fastest valid method. ``"km"`` (the iteration of Adly and Le),
        ``"accelerated"``, ``"admm"``, ``"anderson"``, ``"closed_form"``, ``"direct"``,
        ``"fused"``, ``"isotonic"``, ``"linear"``, ``"newton"``, ``"primal_dual"`` and
        ``"semismooth"`` force one.
    mu : float, optional
        Step of ``"km"``. It converges for ``tau * mu * norm(C)**2 < 2``.
    alpha : float or callable, optional
        Relaxation of ``"km"``, in (0, 1], or a function of the iteration ``k = 0, 1, ...``.
    norm : float, or a list of them, optional
        An upper bound on the norm of `C`, which saves estimating it.
    warm : bool, optional
        Start each call from the dual point of the last.
    check_adjoint : bool, optional
        Refuse a `C` whose adjoint fails the dot test. Switch it off for a pair that is
        unmatched on purpose; there is then no certificate.
    callback : callable, optional
        ``callback(x)`` is called after every iteration. Like `show`, it does not change the solve.
    show : bool, optional
        Print the progress towards the tolerance.

    Attributes
    ----------
    result : Result or None
        Outcome of the last call, or its last iterate if it was interrupted.

    See Also
    --------
    SumCompositeProx : The same with a further term ``g(x)``.

    Notes
    -----
    The prox is :math:`x = y - \tau C^H v`, where :math:`v` is a fixed point of the map of
    Adly and Le (arXiv:2502.01664, Theorem 5). Use one object from one thread at a time.

    Examples
    --------
    >>> import numpy as np, pylops, pyproximal
    >>> from pyproximal_composite import CompositeProx
    >>> tv = CompositeProx(pyproximal.L1(), pylops.FirstDerivative(4, kind="forward"))
    >>> tv.prox(np.array([0.0, 0.0, 3.0, 3.0]), 1.0).round(6)
    array([0.5, 0.5, 2.5, 2.5])
    >>> tv.result.error_bound < 1e-6
    True
    """

    def __init__(
        self,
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
        options = Options(rtol, atol, niter, method, mu, alpha, warm, check_adjoint, callback, show)
        super().__init__(Arguments(None, f, C, b, norm), options)
