"""Newton steps on an operator that is too ill-conditioned as one matrix, but comes in factors.

Differences of order ``k`` on ``n`` samples have a condition number of about ``n^k``. So each
partial product becomes a further unknown without data, which equations tie to the one before. The
factorisation then only ever takes first differences, as a Kalman smoother does.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...._backends.arrays import Array, Matrix
from ...._model.formulation import Formulation
from ...._model.functions.calculus import Tilted
from ...._model.functions.norms import SquaredNorm
from ...._model.functions.sets import Interval
from ...._model.linear.nodes import Stored
from ...._model.memo import Memo
from ...._model.model import Model, Piece, Term
from ...._model.problem import Problem, pose
from ...evidence.measurement import Measurement
from ...iterate import Iterate
from ...options import Options
from ..base import Iterative, Run, Toolbox, require
from .method import Newton


class _LiftedRun(Run):
    def __init__(self, run: Run, problem: Problem, pick: Matrix) -> None:
        self._run = run
        self._problem = problem
        self._pick = pick

    def check_interval(self, asked: int) -> int:
        return self._run.check_interval(asked)

    def advance(self, count: int) -> int:
        self._run.listener = self.listener
        return self._run.advance(count)

    def current(self) -> Array:
        x: Array = self._pick @ self._run.current()
        return x

    def measure(self) -> Measurement:
        self._last = self._run.measure()
        return self._last._replace(x=self._pick @ self._last.x)

    def answer(self, measured: Measurement) -> Array:
        x: Array = self._pick @ self._run.answer(self._last)
        return x if self._problem.g is None else self._problem.g.nearest(x)

    def end(self) -> Iterate:
        return Iterate(self._run.end().duals[: len(self._problem.blocks)])


class LiftedNewton(Iterative):
    name = Newton.name
    variant = " on the factors of the operator"
    fills_missing = True
    needs_double = True
    may_restart = False
    may_estimate = False

    def __init__(self, tools: Toolbox) -> None:
        super().__init__(tools)
        form = tools.form
        require(tools.get(Newton), "what newton needs")
        factors = [block.map.node.factors() for block in form.blocks]
        require(any(factors), "an operator that comes in factors")
        require(all(block.map.matrix is not None for block in form.blocks), "matrices")
        chains = [
            own or [block.map.matrix] for own, block in zip(factors, form.blocks, strict=True)
        ]
        sizes = [form.unknowns, *(factor.shape[0] for chain in chains for factor in chain[:-1])]
        # Unknowns that are near each other along the series stay so, which keeps a band.
        places = np.concatenate([np.arange(size) / size for size in sizes])
        shuffle = sp.eye_array(places.size, format="csr")[:, np.argsort(places, kind="stable")]
        ends = np.cumsum(sizes)
        picks = (shuffle[end - size : end] for end, size in zip(ends, sizes, strict=True))
        self._pick = next(picks)
        terms = []
        ties = []
        for block, chain in zip(form.blocks, chains, strict=True):
            last = self._pick
            for factor in chain[:-1]:
                following = next(picks)
                ties.append(factor @ last - following)
                last = following
            matrix = Stored(sp.csr_array(chain[-1] @ last))
            terms.append(Term([Piece(block.function)], matrix, block.offset))
        terms.append(Term([Piece(Interval(0.0, 0.0))], Stored(sp.vstack(ties, format="csr"))))
        if form.untilted_g is not None:
            terms.append(Term([Piece(form.untilted_g)], Stored(self._pick)))
        g = []
        if form.slope is not None:
            g = [Piece(Tilted(SquaredNorm(0.0), self._pick.T @ form.slope, places.size))]
        spec = form.spec._replace(uniform_tau=False, has_missing=True, uniform_where_known=False)
        lifted = Formulation(Model(g, terms, [places.shape]), spec, form.space, Memo())
        self._newton = Newton(Toolbox(lifted, Memo()))

    def start(self, problem: Problem, options: Options, start: Iterate) -> Run:
        places = self._pick.indices
        tau = np.full(self._pick.shape[1], math.inf)
        tau[places] = problem.tau
        if problem.missing is not None:
            tau[places[problem.missing]] = math.inf
        y = self._pick.T @ problem.y
        lifted = pose(self._newton.form, y, tau, problem.output_precision)
        # The differences start at zero, and not at the mean of the data.
        run = self._newton.start(replace(lifted, y=y), options, Iterate([]))
        return _LiftedRun(run, problem, self._pick)
