"""Total variation of pictures, stacks and volumes."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pylops

from .._backends.arrays import Array
from .._backends.tensors import is_learnt, value_of
from .._reading import Arguments
from .._reading.accepted import Numbers
from .._reading.inputs import number
from .base import nestable
from .built import Built, Norms, Statement
from .embedding import Masked
from .pictures import Picture, forward_difference, with_next
from .weight_gradient import WeightGradient


@nestable
class TotalVariation(Built):
    r"""Proximal operator of total variation.

    ``prox(y, tau)`` returns the minimiser of :math:`\|x - y\|^2 / (2 \tau)` plus the function

    .. math:: x \mapsto \sum_p \sigma_p \left( \sum_{a, c} (D_a x)_{p, c}^2 \right)^{1/2},

    where :math:`D_a` is the forward difference along axis :math:`a`, :math:`p` runs over the pixels
    and :math:`c` over the channels. Any other axes are a batch.

    Parameters
    ----------
    dims : int or tuple of int
        The shape of the array.
    sigma : float or array, optional
        The weight. It broadcasts against `dims` without the channel axis, or against `dims`. A
        weight that differs between channels scales their differences inside the norm. It may be a
        PyTorch tensor or a traced JAX array, to which `prox` and `minimize` then pass gradients.
    axes : int or tuple of int, optional
        The axes of the differences. By default, all but `channel_axis`.
    channel_axis : int, optional
        The axis of the colours, which then share their edges.
    isotropic : bool, optional
        If false, the absolute values of all differences are added up.
    sampling : float or tuple of float, optional
        The distance between samples along each of `axes`. Differences are divided by it.
    periodic : bool or tuple of bool, optional
        Whether the last sample of each of `axes` has the first as its neighbour.
    mask : array of bool, optional
        Differences that touch a pixel where it is false are dropped. That pixel comes back as it
        came, even as NaN. It broadcasts like `sigma`. To fill pixels in, see :meth:`solve`.
    huber : float, optional
        A length :math:`r` below this threshold costs :math:`r^2 / (2 \, \mathrm{huber})`, and a
        longer one :math:`r - \mathrm{huber} / 2`.
    lower, upper : float or array, optional
        Bounds on ``x``.
    **options
        ``rtol``, ``atol``, ``niter``, ``method``, ``warm``, ``callback``, ``show`` and the other
        options of :class:`CompositeProx`.

    Examples
    --------
    An edge that all three colours share stays grey:

    >>> import numpy as np
    >>> from pyproximal_composite import TotalVariation
    >>> y = np.zeros((2, 2, 3))
    >>> y[:, 1] = 1
    >>> TotalVariation(y.shape, 0.3, channel_axis=-1).prox(y, 1.0)[0].round(3)
    array([[0.173, 0.173, 0.173],
           [0.827, 0.827, 0.827]])
    """

    sigma: Any

    def __init__(
        self,
        dims: int | Sequence[int],
        sigma: Numbers = 1.0,
        *,
        axes: int | Sequence[int] | None = None,
        channel_axis: int | None = None,
        isotropic: bool = True,
        sampling: float | Sequence[float] = 1.0,
        periodic: bool | Sequence[bool] = False,
        mask: Numbers | None = None,
        huber: float = 0.0,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        **options: Any,
    ) -> None:
        parameters = {"dims": dims, "sigma": sigma, "axes": axes, "channel_axis": channel_axis}
        parameters |= {"isotropic": isotropic, "sampling": sampling, "periodic": periodic}
        parameters |= {"mask": mask, "huber": huber, "lower": lower, "upper": upper}
        super().__init__(dict(parameters), options)

    @staticmethod
    def _build(**given: object) -> Statement:
        picture = Picture(given["dims"], given["channel_axis"], given["axes"])
        wraps = picture.for_each_axis(given["periodic"], "periodic")
        if not all(isinstance(flag, int | np.bool_) for flag in (given["isotropic"], *wraps)):
            raise TypeError("isotropic and periodic must be True or False")
        sigma = picture.weight(value_of(given["sigma"]), "sigma")
        huber = number(given["huber"], "huber", zero=True)
        kept = picture.mask(given["mask"])
        group = len(picture.axes) * picture.channels if given["isotropic"] else 1

        # A group needs its channels first.
        order = picture.order if group > 1 else tuple(range(len(picture.dims)))
        dims = tuple(picture.dims[k] for k in order)
        each = zip(picture.axes, picture.sampling(given["sampling"]), wraps, strict=True)
        rows = [
            forward_difference(dims, order.index(axis), step, bool(wrap))
            for axis, step, wrap in each
        ]
        gains: list[Array] = [np.ones(1)] * len(rows)
        if kept is not None:
            gains = [with_next(kept, axis) for axis in picture.axes]

        shares = None
        if group == 1:
            weights = [picture.flat(sigma * gain) for gain in gains]
            f = Norms(
                weights[0] if isinstance(weights[0], float) else np.concatenate(weights), 1, huber
            )
        else:
            largest = (
                sigma if picture.channel is None else sigma.max(picture.channel, keepdims=True)
            )
            f = Norms(picture.for_each_pixel(largest), group, huber)
            shares = np.ones(1)
            if (sigma != largest).any():
                # Where all weights are 0, they rise alike.
                shares = np.where(largest > 0, sigma, 1) / np.where(largest > 0, largest, 1)
            for k, gain in enumerate(gains):
                if (gain := gain * shares).size > 1:
                    diagonal = np.broadcast_to(gain, picture.dims).transpose(order)
                    rows[k] = pylops.Diagonal(np.ascontiguousarray(diagonal)) @ rows[k]
        if is_learnt(learnt := cast(Any, given["sigma"])):
            gradient = WeightGradient(picture, tuple(learnt.shape), order, huber, gains, shares)
            if huber and gradient.by_channel:
                raise TypeError(
                    "with huber, a sigma that requires a gradient must have no channels"
                )
            f.learnt = learnt, gradient
        C = rows[0] if len(rows) == 1 else pylops.VStack(rows)
        if dims != picture.dims or order != tuple(sorted(order)):
            C = C @ pylops.Transpose(picture.dims, order)
        C.dims = picture.dims
        g = picture.bounds(given["lower"], given["upper"], kept)
        embedding = None if kept is None else Masked(kept.ravel())
        return Statement(picture.dims, Arguments(g, f, C), embedding, picture)
