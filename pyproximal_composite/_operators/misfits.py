"""Misfits for data whose noise is not Gaussian."""

import math
from abc import abstractmethod
from functools import partial

from .._backends.arrays import Array, Values, all_finite, is_complex, namespace
from .._backends.layout import Layout, UserArray
from .._backends.tensors import uncompiled
from .._model.evaluation import is_differentiable, leeway
from .._model.functions.base import Function
from .._model.functions.calculus import Shifted, Tilted
from .._model.functions.logarithm import NegativeLog
from .._model.functions.norms import GroupNorm
from .._model.model import Piece
from .._model.placement import placed
from .._reading.accepted import Numbers
from .._reading.broadcasting import Frame
from .._reading.functions.reader import Reader, SelfDescribing, Site
from .._reading.inputs import anywhere, as_array, local_entries, step_size, unmasked
from .._reading.watch import Watch
from .bridges import needs_bridge
from .display import call_text
from .host_solvers import value_for_caller
from .standalone import Standalone, refuse_not_finite


def _data(site: Site, value: object, name: str) -> tuple[Values, Values]:
    """Return what `Site.data` does, for real data."""
    values, present = site.data(value, name)
    if is_complex(values):
        raise ValueError(f"{name} of {site.label} must be real")
    return values, present


def _value(function: Function, layout: Layout) -> float:
    x = layout.flat
    inside = function.nearest(x)
    norm = layout.space.norm
    if (inside != x).any() and not norm(x - inside) < leeway.get() * norm(x):
        return math.inf
    return function.value(inside)


class _Misfit(Standalone, SelfDescribing):
    """A separable function of real data. Its first parameter holds them."""

    _parameters: tuple[str, ...]

    @uncompiled
    def __init__(self, *values: object) -> None:
        self.__dict__.update(zip(self._parameters, values, strict=True))
        self._read: tuple[object, Watch, Function] | None = None
        arrays = (unmasked(local_entries(value))[0] for value in values)
        shapes = [as_array(a, name).shape for a, name in zip(arrays, self._parameters, strict=True)]
        # This checks the parameters. What it reads is several times as large as the data.
        function = self._function_on(max(shapes, key=math.prod))
        super().__init__(None, is_differentiable(function))
        self._read = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_read": None}

    def __repr__(self) -> str:
        return call_text(type(self).__name__, self._problem_arguments())

    def _problem_arguments(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self._parameters}

    @abstractmethod
    def _function(self, site: Site) -> Function: ...

    def _describe(self, site: Site) -> Piece:
        watch = site.reader.watch
        watch.members(self, *self._parameters)
        for name in self._parameters:
            watch.value(getattr(self, name))
        return Piece(self._function(site))

    def _function_on(self, shape: tuple[int, ...]) -> Function:
        if self._read is None or self._read[0] != shape or self._read[1].changed():
            site = Site(Reader(), math.prod(shape), type(self).__name__, Frame([shape]))
            self._read = shape, site.reader.watch, self._describe(site).function
        return self._read[2]

    def _opened(self, x: Numbers) -> tuple[Function, Layout]:
        layout = Layout(as_array(x, "x"))
        if is_complex(layout.flat):
            raise ValueError(f"{type(self).__name__} is defined for real values only")
        return placed(self._function_on(layout.shape), namespace(layout.flat)), layout

    def _opened_if_finite(self, x: Numbers) -> tuple[Function, Layout]:
        function, layout = self._opened(x)
        if not all_finite(layout.flat):
            # An entry without data passes through, whatever it holds.
            part = function.only_part(layout.flat.size)
            counted = (part.weight != 0) | (part.slope != 0)
            refuse_not_finite(namespace(layout.flat).where(counted, layout.flat, 0))
        return function, layout

    def __call__(self, x: Numbers) -> float:
        """Return the value, which is ``inf`` outside the domain."""
        return value_for_caller(partial(_value, *self._opened(x)))

    def grad(self, x: Numbers) -> UserArray:
        """Return the gradient if there is one at `x`. See :meth:`CompositeProx.grad`."""
        function, layout = self._opened_if_finite(x)
        if self.hasgrad and is_differentiable(function) and _value(function, layout) < math.inf:
            return layout.restore(function.gradient(layout.flat))
        return super().grad(x)

    def _step(self, tau: Numbers, layout: Layout) -> Values:
        step = step_size(tau, layout.flat.size, Frame([layout.shape]))
        if anywhere(step == math.inf):
            raise ValueError("tau must be finite")
        return placed(step, namespace(layout.flat))

    def prox(self, x: Numbers, tau: Numbers) -> UserArray:
        """Return the prox, for one positive step `tau` or one for each entry."""
        if needs_bridge(x, tau):
            return self._bridged_prox(x, tau)
        function, layout = self._opened_if_finite(x)
        return layout.restore(function.prox(layout.flat, self._step(tau, layout)))

    def proxdual(self, x: Numbers, tau: Numbers) -> UserArray:
        """Return the prox of the convex conjugate."""
        if needs_bridge(x, tau):
            return self._called("proxdual", x, tau)
        function, layout = self._opened_if_finite(x)
        step = self._step(tau, layout)
        flat: Array = layout.flat
        return layout.restore(flat - step * function.prox(flat / step, 1 / step))


class Poisson(_Misfit):
    r"""The misfit of photon counts, which is their negative log-likelihood up to a constant.

    .. math:: z \mapsto \sum_i \sigma_i \left( z_i - c_i + c_i \log \frac{c_i}{z_i} \right),
        \quad z \ge 0.

    Parameters
    ----------
    counts : array
        The counts :math:`c`, which may be zero and need not be whole. Masked entries have no data,
        and leave :math:`z_i` free.
    sigma : float or array, optional
        The weight. A weight of zero acts as a mask.

    Examples
    --------
    >>> from pyproximal_composite import Poisson
    >>> Poisson([0, 6]).prox([0.5, 2.0], 1.0)
    array([0., 3.])
    """

    _parameters = ("counts", "sigma")
    counts: Numbers
    sigma: Numbers

    def __init__(self, counts: Numbers, sigma: Numbers = 1.0) -> None:
        super().__init__(counts, sigma)

    def _function(self, site: Site) -> Function:
        counts, present = _data(site, self.counts, "counts")
        if anywhere(counts < 0):
            raise ValueError(
                f"counts of {site.label} must not be negative. Give a background as the offset b, "
                "and do not subtract it"
            )
        sigma = placed(site.weight(self.sigma, "sigma"), namespace(counts)) * present
        lower: Values = 0.0
        if anywhere(sigma == 0):
            free = -math.inf
            lower = (
                free if isinstance(sigma, float) else namespace(sigma).where(sigma == 0, free, 0.0)
            )
        reference = counts + 0.0
        weight = reference if isinstance(sigma, float) and sigma == 1 else sigma * counts
        return Tilted(NegativeLog(weight, reference, lower), sigma, site.size)


class Quantile(_Misfit):
    r"""The misfit whose best constant is a quantile of the data, also called the pinball loss.

    .. math:: z \mapsto \sum_i \sigma_i \max\left( q (g_i - z_i), (q - 1) (g_i - z_i) \right).

    Parameters
    ----------
    g : array
        The data. Masked entries have none.
    q : float, optional
        The part of the data that should lie below the fit, strictly between 0 and 1.
    sigma : float or array, optional
        The weight.

    Examples
    --------
    >>> from pyproximal_composite import Quantile
    >>> Quantile([1.0, 1.0], 0.25)([0.0, 3.0])
    1.75
    """

    _parameters = ("g", "q", "sigma")
    g: Numbers
    q: float
    sigma: Numbers

    def __init__(self, g: Numbers, q: float = 0.5, sigma: Numbers = 1.0) -> None:
        super().__init__(g, q, sigma)

    def _function(self, site: Site) -> Function:
        data, present = _data(site, self.g, "g")
        q = site.number(self.q, "q")
        if isinstance(q, complex) or not 0 < q < 1:
            raise ValueError(f"q of {site.label} must lie strictly between 0 and 1, got {q}")
        sigma = placed(site.weight(self.sigma, "sigma"), namespace(data)) * present
        function: Function = GroupNorm(sigma / 2)
        function.real_only = True
        if q != 0.5:
            function = Tilted(function, (0.5 - q) * sigma, site.size)
        return Shifted(function, 1.0, -data, site.size)
