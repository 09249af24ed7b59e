"""Counting the products with an operator."""

from typing import Any

import numpy as np
import pylops


class Counter:
    """Its `operator` hides `A` behind two functions, so that no product can go around them."""

    def __init__(self, A: Any) -> None:
        #: Forward and adjoint products together.
        self.products = 0

        def forward(x: np.ndarray) -> np.ndarray:
            self.products += 1
            return A.matvec(x)

        def adjoint(v: np.ndarray) -> np.ndarray:
            self.products += 1
            return A.rmatvec(v)

        self.operator = pylops.FunctionOperator(forward, adjoint, *A.shape, dtype=A.dtype)
