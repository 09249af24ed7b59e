"""Total generalized variation of second order."""

from collections.abc import Sequence
from typing import Any

from .._reading import Arguments
from .._reading.accepted import Numbers
from .._reading.operators.tree import OwnOperator
from .base import nestable
from .built import Built, Statement
from .embedding import Masked
from .generalized_field import Field
from .pictures import Picture


@nestable
class TotalGeneralizedVariation(Built):
    r"""Proximal operator of total generalized variation (TGV) of second order.

    ``prox(y, tau)`` returns the minimiser of :math:`\|x - y\|^2 / (2 \tau)` plus the function

    .. math:: x \mapsto \min_w \; \sigma_1 \|\nabla x - w\|_{2,1}
        + \sigma_0 \|\tfrac12 (\nabla w + \nabla w^T)\|_{2,1}.

    It keeps edges as total variation does, but leaves slopes without staircases. The norms at each
    pixel span the channels too. All differences are forward ones, and those that would reach
    beyond the border are left out, so an affine picture costs nothing.

    Parameters
    ----------
    dims : int or tuple of int
        The shape of the array.
    sigma1, sigma0 : float or array, optional
        The weights of edges and of changes of slope. They broadcast against `dims` without the
        channel axis.
    axes : int or tuple of int, optional
        The axes of the differences. By default, all but `channel_axis`. Others are a batch.
    channel_axis : int, optional
        The axis of the colours.
    sampling : float or tuple of float, optional
        The distance between samples along each of `axes`.
    mask : array of bool, optional
        Differences that touch a pixel where it is false are dropped. That pixel comes back as it
        came, even as NaN. It broadcasts like the weights.
    lower, upper : float or array, optional
        Bounds on ``x``.
    **options
        ``rtol``, ``atol``, ``niter``, ``method``, ``warm``, ``callback``, ``show`` and the other
        options of :class:`CompositeProx`.

    Notes
    -----
    Calling the operator does not minimise over :math:`w`, which would cost a whole solve. It
    returns the least value for three fields: zero, :math:`\nabla x`, and that of the last solve.
    This is an upper bound. It is tight at the last output of :meth:`prox`, and 0 at an affine
    picture.

    Examples
    --------
    >>> import numpy as np
    >>> from pyproximal_composite import TotalGeneralizedVariation
    >>> ramp = np.add.outer(np.arange(5.0), 2 * np.arange(6.0))
    >>> x = TotalGeneralizedVariation(ramp.shape, 0.1, 0.2).prox(ramp, 1.0)
    >>> bool(abs(x - ramp).max() < 1e-5)
    True
    """

    _suits_general_step = False

    def __init__(
        self,
        dims: int | Sequence[int],
        sigma1: Numbers = 1.0,
        sigma0: Numbers = 2.0,
        *,
        axes: int | Sequence[int] | None = None,
        channel_axis: int | None = None,
        sampling: float | Sequence[float] = 1.0,
        mask: Numbers | None = None,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        **options: Any,
    ) -> None:
        parameters: dict[str, object] = {"dims": dims, "sigma1": sigma1, "sigma0": sigma0}
        parameters |= {"axes": axes, "channel_axis": channel_axis, "sampling": sampling}
        super().__init__(parameters | {"mask": mask, "lower": lower, "upper": upper}, options)

    @staticmethod
    def _build(**given: object) -> Statement:
        picture = Picture(given["dims"], given["channel_axis"], given["axes"])
        kept = picture.mask(given["mask"])
        f = Field(
            picture, picture.sampling(given["sampling"]), given["sigma1"], given["sigma0"], kept
        )
        C = OwnOperator(f.differences)
        C.dims = picture.dims
        g = picture.bounds(given["lower"], given["upper"], kept)
        embedding = None if kept is None else Masked(kept.ravel())
        return Statement(picture.dims, Arguments(g, f, C), embedding, picture)
