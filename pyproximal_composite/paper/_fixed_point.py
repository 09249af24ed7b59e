"""The paper's iteration and stopping rule, on the package's step."""

import math
import warnings
from dataclasses import replace

import numpy as np

from .._backends.arrays import EPS, Array, epsilon, is_complex, namespace
from .._backends.layout import Observer
from .._model.functions.base import Function
from .._model.functions.calculus import multiple
from .._model.model import Piece
from .._model.problem import pose
from .._reading.accepted import FunctionLike, OperatorLike
from .._reading.functions.reader import Reader, is_single
from .._reading.inputs import count, entries, number, read_input
from .._reading.terms import Arguments, read_model
from .._solving.evidence.progress import assess
from .._solving.methods.km import KrasnoselskiiMann, RelaxedIteration
from .._solving.methods.step_measurement import measure
from .._solving.options import Alpha, Options
from .._solving.result import ConvergenceWarning, Result, Status
from .._solving.solver import Solver
from .._solving.step import Step
from ._spectrum import gram_range


def _read_single(M: FunctionLike, size: int) -> Function:
    reader = Reader()
    reader.flattens = False
    return _single(reader.read(M, size, "M"), M, "M")


def _single(pieces: list[Piece], M: FunctionLike, name: str) -> Function:
    if not is_single(pieces):
        raise ValueError(f"{name} ({type(M).__name__}) has no exact resolvent; use CompositeProx")
    return pieces[0].function


class FixedPoint:
    """The map ``N`` or ``P``, or ``Q`` if `scaled`, for the operator ``factor * M``."""

    def __init__(
        self,
        M1: FunctionLike | None,
        M: FunctionLike,
        C: OperatorLike,
        y: Array,
        lam: float,
        mu: float,
        *,
        scaled: bool = False,
        factor: float = 1.0,
    ) -> None:
        if isinstance(M, list | tuple):
            raise TypeError("M must be one operator; CompositeProx takes lists")
        self._C = C
        self._mu = number(mu, "mu")
        #: The algorithm's own variable is this times the scaled dual.
        self._unit = 1.0 if scaled else self._mu
        reader = Reader()
        reader.flattens = False
        model = read_model(Arguments(M1, M, C), reader)
        term = model.terms[0]
        self.layout = read_input(y, model.dims, "y")
        if M1 is not None:
            _single(model.g, M1, "M1")
        scaled_term = replace(term, pieces=[Piece(multiple(_single(term.pieces, M, "M"), factor))])
        form = Solver().formulate(replace(model, terms=[scaled_term]), self.layout)
        self.problem = pose(form, self.layout.flat.copy(), number(lam, "lam"))
        form.blocks[0].examine()
        precision = epsilon(self.layout.dtype)
        self.output_rounding = 2 * precision * self.problem.y_norm * (precision > EPS)

    @staticmethod
    def yosida(M: FunctionLike, x: Array, lam: float) -> Array:
        move: Array = x - _read_single(M, x.size).prox(x, lam)
        return move / lam

    def _scaled_dual(self, iterate: Array, name: str) -> Array:
        zeros = self.problem.blocks[0].map.zeros()
        values = entries(iterate, zeros.size, name)
        if is_complex(values) and not is_complex(zeros):
            raise ValueError(f"{name} is complex, but C y is real")
        return (zeros + values / self._unit).astype(zeros.dtype)

    def __call__(self, iterate: Array) -> Array:
        u = [self._scaled_dual(iterate, "the argument")]
        Step(self.problem, [self._mu])(u)
        return self._unit * u[0]

    def _check_step(self) -> None:
        step = self.problem.largest_tau * self._mu
        # The quick estimate of the norm errs upwards, so only a failure needs confirming.
        if step * self.problem.blocks[0].map.norm ** 2 >= 2 * (1 - 1e-9):
            product = step * gram_range(self._C)[1]
            if product >= 2 * (1 - 1e-12):
                message = (
                    f"the step times norm(C)^2 is {product:.4g}; convergence needs less than 2"
                )
                warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def run(
        self, start: Array | None, alpha: Alpha, niter: int, tol: float, callback: Observer | None
    ) -> Result:
        cap = count(niter, "niter")
        tol = number(tol, "tol", zero=True) / self._unit
        duals = [] if start is None else [self._mu * self._scaled_dual(start, "the starting point")]
        largest_alpha = 0.0

        def relaxation(k: int) -> float:
            nonlocal largest_alpha
            value = number(alpha(k) if callable(alpha) else alpha, "alpha")
            largest_alpha = max(largest_alpha, value)
            return value

        options = Options(mu=self._mu, alpha=relaxation)
        self._check_step()
        iteration = RelaxedIteration(self.problem, options, duals or None)
        status: Status = "max_iterations"
        done = 0
        while done < cap and status == "max_iterations":
            done += iteration.advance(1)
            if callback is not None:
                callback(self._unit * iteration.point[0])
            change = math.sqrt(iteration.squared_change / self._mu)
            if change <= tol:
                status = "converged"
            elif not math.isfinite(change):
                status = "diverged"
        if largest_alpha >= 1:
            message = (
                f"alpha reaches {largest_alpha:.4g}; the convergence theorem needs less than 1"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        u = iteration.point[0]
        x, bound, residual = self._certify(u)
        dual = self.layout.join([self._mu * u])
        converged = status == "converged"
        name = KrasnoselskiiMann.name
        return Result(self.layout.restore(x), dual, converged, status, done, bound, residual, name)

    def _certify(self, u: Array) -> tuple[Array, float | None, float]:
        """Return ``x(u)``, with a bound and a residual from the next step."""
        step = Step(self.problem, [self._mu])
        image = [u.copy()]
        with np.errstate(over="ignore", invalid="ignore"):
            x = step.primal([u]).copy()
            if not float(namespace(u).abs(u).max()) < 1e100:
                return x, None, math.inf
            step(image, last=True)
            measured, _ = measure(step, image)
        bound = assess(measured, self.output_rounding).bound
        if bound is not None:
            bound += self.problem.space.norm(x - measured.x)
        return x, bound, measured.residual
