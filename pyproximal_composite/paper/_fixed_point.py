"""The paper's iteration and stopping rule, on the package's step and driver."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyproximal_composite._backends.arrays import EPS, Array, epsilon, is_complex, namespace
from pyproximal_composite._model.functions.base import Function
from pyproximal_composite._model.functions.calculus import multiple
from pyproximal_composite._model.problem import Problem
from pyproximal_composite._reading.functions.reader import Reader
from pyproximal_composite._reading.inputs import Layout, count, entries, number
from pyproximal_composite._reading.terms import Assembly, read_terms
from pyproximal_composite._solving.certificate import measure
from pyproximal_composite._solving.driver import Driver
from pyproximal_composite._solving.methods.base import Stage
from pyproximal_composite._solving.methods.km import KrasnoselskiiMann
from pyproximal_composite._solving.options import Options
from pyproximal_composite._solving.result import ConvergenceWarning, Result, Status
from pyproximal_composite._solving.step import Step
from pyproximal_composite._solving.stopping import Progress

from ._spectrum import gram_range

Alpha = float | Callable[[int], float]


class _Iteration(KrasnoselskiiMann):
    """Reports the scaled dual in place of ``x``, and its last change in place of the error."""

    largest_alpha = math.inf

    def measure(self) -> Progress:
        change = math.sqrt(self.squared_change / self.step.mus[0])
        verdict: Status | None = None if math.isfinite(change) else "diverged"
        return Progress(self.point[0], change, False, 0.0, change, 0.0, verdict=verdict)

    def duals(self) -> list[Array]:
        return [self.step.mus[0] * self.point[0]]


class _SmallChange:
    def __init__(self, cap: int, tol: float) -> None:
        self.cap, self._tol = cap, tol

    def stride(self, done: int) -> int:
        return 1

    def target(self, progress: Progress) -> float:
        return self._tol

    def judge(self, progress: Progress, done: int) -> Status | None:
        if progress.error <= self._tol:
            return "converged"
        return progress.verdict or ("max_iterations" if done >= self.cap else None)


def _resolvent_of(reader: Reader, M: Any, size: int, name: str) -> Function:
    first, *others = reader.read(M, size, name)
    if others or first.operator is not None:
        raise ValueError(f"{name} ({type(M).__name__}) has no exact resolvent; use CompositeProx")
    return first.function


class FixedPoint:
    """The map ``N`` or ``P``, or ``Q`` if `scaled`, for the operator ``factor * M``."""

    def __init__(
        self,
        M1: Any,
        M: Any,
        C: Any,
        y: Array,
        lam: float,
        mu: float,
        *,
        scaled: bool = False,
        factor: float = 1.0,
    ) -> None:
        if isinstance(M, list | tuple):
            raise TypeError("M must be one operator; CompositeProx takes lists")
        self._C, self._mu = C, number(mu, "mu")
        #: The algorithm's own variable is this times the scaled dual.
        self._unit = 1.0 if scaled else self._mu
        terms, reader = read_terms(M, C, None, None), Reader(False, {})
        self.layout = Layout(y, [terms[0].dims], "y")
        rows, columns = terms[0].node.shape
        g = None if M1 is None else _resolvent_of(reader, M1, columns, "M1")
        function = multiple(_resolvent_of(reader, M, rows, "M"), factor)
        block = Assembly(None, terms, self.layout, reader, check_adjoint=True).blocks[0]
        blocks = [replace(block, function=function)]
        self.problem = Problem(
            self.layout.flat.copy(), number(lam, "lam"), g, blocks, self.layout.space
        )
        blocks[0].examine()
        precision = epsilon(self.layout.dtype)
        self.output_rounding = 2 * precision * self.problem.y_norm * (precision > EPS)

    @staticmethod
    def yosida(M: Any, x: Array, lam: float) -> Array:
        return (x - _resolvent_of(Reader(False, {}), M, x.size, "M").prox(x, lam)) / lam

    def _scaled_dual(self, iterate: Array, name: str) -> Array:
        zeros = self.problem.blocks[0].map.zeros()
        iterate = entries(iterate, zeros.size, name)
        if is_complex(iterate) and not is_complex(zeros):
            raise ValueError(f"{name} is complex, but C y is real")
        return (zeros + iterate / self._unit).astype(zeros.dtype)

    def __call__(self, iterate: Array) -> Array:
        u = [self._scaled_dual(iterate, "the argument")]
        Step(self.problem, [self._mu])(u)
        return self._unit * u[0]

    def _check_step(self) -> None:
        step = self.problem.tau * self._mu
        # The quick estimate of the norm errs upwards, so only a failure needs confirming.
        if step * self.problem.blocks[0].map.norm ** 2 >= 2 * (1 - 1e-9):
            product = step * gram_range(self._C)[1]
            if product >= 2 * (1 - 1e-12):
                message = (
                    f"the step times norm(C)^2 is {product:.4g}; convergence needs less than 2"
                )
                warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def run(
        self,
        start: Array | None,
        alpha: Alpha,
        niter: int,
        tol: float,
        callback: Callable[[Array], object] | None,
    ) -> Result:
        rule = _SmallChange(count(niter, "niter"), number(tol, "tol", zero=True) / self._unit)
        duals = [] if start is None else [self._mu * self._scaled_dual(start, "the starting point")]
        largest_alpha = 0.0

        def relaxation(k: int) -> float:
            nonlocal largest_alpha
            value = number(alpha(k) if callable(alpha) else alpha, "alpha")
            largest_alpha = max(largest_alpha, value)
            return value

        options = Options(method="km", mu=self._mu, alpha=relaxation, callback=callback)
        self._check_step()
        observe = None if callback is None else lambda u: callback(self._unit * u)
        stage = Stage(_Iteration, may_restart=False)
        outcome = Driver(self.problem, options, rule, observe).run([stage], duals)
        if largest_alpha >= 1:
            message = (
                f"alpha reaches {largest_alpha:.4g}; the convergence theorem needs less than 1"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        v = outcome.duals[0]
        outcome.progress = self._certify(v / self._mu)
        return outcome.result(self.layout.restore(outcome.progress.x), self.layout.join([v]))

    def _certify(self, u: Array) -> Progress:
        """The progress at ``x(u)``, through the certificate one step further on."""
        step, image = Step(self.problem, [self._mu]), [u.copy()]
        with np.errstate(over="ignore", invalid="ignore"):
            x = step.primal([u]).copy()
            if not float(namespace(u).abs(u).max()) < 1e100:
                return Progress(x, math.inf, False, 0.0, math.inf, math.inf)
            step(image, last=True)
            progress = measure(step, image).progress
        error = progress.error + self.problem.space.norm(x - progress.x) + self.output_rounding
        return replace(progress, x=x, error=error)
