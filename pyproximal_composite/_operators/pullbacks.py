"""The backward passes of ``prox`` and ``minimize``. The learnt parameters are their last inputs."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from .._backends.arrays import Array, Shape, Values
from .._reading.gradients import summed_by_source
from .derivative import Derivative, Sensitivity


def _pulled(
    sensitivity: Sensitivity, force: Array, parameters: list[int], wanted: Sequence[bool]
) -> tuple[Array, list[Array | None]]:
    move, gradients = sensitivity.pull(force, list(compress(parameters, wanted)))
    found = iter(gradients)
    return move, [next(found) if is_wanted else None for is_wanted in wanted]


def of_prox(
    derivative: Derivative,
    sources: Values,
    tau_shape: Shape,
    parameters: list[int],
    w: Array,
    wanted: Sequence[bool],
) -> list[Array | None]:
    """The first inputs are ``y`` and ``tau``. `sources` shows how that was broadcast."""
    force = np.ravel(w).astype(derivative.x.dtype)
    move, gradients = _pulled(derivative, force, parameters, wanted[2:])
    in_y = derivative.in_y(force, move).reshape(w.shape) if wanted[0] else None
    in_tau = summed_by_source(derivative.in_tau(move), sources, tau_shape) if wanted[1] else None
    return [in_y, in_tau, *gradients]


def of_minimum(
    sensitivity: Sensitivity, parameters: list[int], w: Array, wanted: Sequence[bool]
) -> list[Array | None]:
    """The first input is the start, on which a minimiser does not depend."""
    force = np.ravel(w).astype(sensitivity.x.dtype)
    in_start = sensitivity.passed(force).reshape(w.shape) if wanted[0] else None
    if not any(wanted[1:]):
        return [in_start, *[None] * len(parameters)]
    return [in_start, *_pulled(sensitivity, force, parameters, wanted[1:])[1]]
