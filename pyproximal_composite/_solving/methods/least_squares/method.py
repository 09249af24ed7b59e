"""When a minimisation is a linear system, and which preconditioner costs least."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError

from ...._model.formulation import Formulation
from ...._model.functions.parts import PenaltyKind
from ...._model.problem import Problem
from ... import costs
from ...iterate import Iterate
from ...options import Options
from ...spectra import Spectra
from ..base import Iterative, Run, Toolbox, require
from ..linear import Linear
from .preconditioners import Preconditioner, Rows, by_basis, by_scaling
from .run import ConjugateGradients
from .squares import Square, squares_of


class _Choice:
    """Begins with a basis or with nothing, and factors once the steps have cost as much."""

    def __init__(self, form: Formulation, squares: list[Square], spectra: Spectra | None) -> None:
        self._squares = squares
        self._step_time = costs.step_time(form)
        self.best = by_basis(squares, spectra) if spectra else by_scaling(squares, len(form.blocks))
        # Plain steps stay out of a null space, where a factor leaves noise. So they get a chance.
        rows = sum(square.map.node.shape[0] for square in squares if np.any(square.weight))
        self._steps = 0 if spectra or rows < form.unknowns else costs.FEWEST_PLAIN_STEPS

    @cached_property
    def _layout_time(self) -> float:
        return Rows.time(self._squares, self._step_time)

    @cached_property
    def _rows(self) -> Rows:
        return Rows(self._squares)

    def for_next_step(self) -> Preconditioner:
        self._steps += 1
        best = self.best
        spent = self._steps * self._step_time
        if not best.is_provisional or spent < self._layout_time:
            return best
        if spent >= costs.NEWTON_STEP.per_flop * self._rows.flops:
            best.is_provisional = False
            with suppress(LinAlgError):
                self.best = self._rows.factored(best.least)
            del self._rows
        return self.best


class LeastSquares(Iterative):
    name = Linear.name
    variant = " for least squares"
    needs_quadratic = False
    needs_double = True
    may_restart = False

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        form = tools.form
        only_squares = all(part.kind is PenaltyKind.SQUARE for part in form.parts)
        require(only_squares and not form.model.hidden, "L2 as every term")
        require(form.on_numpy and form.space.alone, "NumPy data that are not distributed")
        require(form.model.plain, "PyProximal's own classes, not subclasses")
        require(form.spec.check_adjoint, "an adjoint that is checked")
        self._memo = tools.memo
        self._spectra = tools.spectra

    def remarks(self) -> list[str]:
        aid = "a factor, if that costs less than the steps that it saves"
        aid = "a division in a basis that suits the operators" if self._spectra else aid
        return [f"All terms are squares, so it takes conjugate gradients, with {aid}."]

    def _choice(self, squares: list[Square]) -> _Choice:
        weights = [np.asarray(square.weight).tobytes() for square in squares]
        key = [block.map.state for block in self.form.blocks], weights
        return self._memo.get(LeastSquares, key, lambda: _Choice(self.form, squares, self._spectra))

    def has_bound(self, problem: Problem) -> bool:
        return self.form.units is None and self._choice(squares_of(problem)).best.least > 0

    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        squares = squares_of(problem)
        choose = self._choice(squares).for_next_step
        return ConjugateGradients(problem, options, squares, choose, start.x)
