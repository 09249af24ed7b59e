"""The small instances on which each reader is compared with the prox of its class."""

from collections.abc import Callable

import numpy as np
import pylops
import pyproximal as pp

#: Each example is a function of this point, and its prox is taken with this step.
POINT = np.array([1.9, -0.2, 0.1, -2.6, 0.35, 3.1])
STEP = 0.7
#: Parameters of that size for the examples to use.
WEIGHTS = np.array([0.3, 0.9, 0.5, 0.2, 0.8, 0.6])
VECTOR = np.array([0.4, -0.7, 1.1, 0.2, -0.5, 0.9])

Example = Callable[[], pp.ProxOperator]
#: The examples of each class. `reads` adds them.
EXAMPLES: dict[type, list[Example]] = {}


def matrix(entries: object) -> pylops.LinearOperator:
    return pylops.MatrixMult(np.array(entries))


def class_of(build: Callable[[], object]) -> list[type]:
    """Return the class of what `build` makes, or nothing if PyProximal can no longer make it."""
    try:
        return [type(build())]
    except Exception:
        return []
