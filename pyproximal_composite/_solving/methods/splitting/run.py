"""The relaxed iteration of Chambolle and Pock, with the prior's whole prox as its primal step::

    x+ = prox(x - tau A'v),    v+ = prox(v + mu (A (2 x+ - x) + b)).

Its own move bounds the residual of the optimality conditions, so a check costs no product.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ...._backends.arrays import EPS, Array, epsilon, is_complex
from ...._model.formulation import Block
from ...._model.linear.map import NOT_FINITE, LinearMap
from ...._model.placement import placed
from ...._model.problem import Problem
from ...evidence.inexactness import prox_error
from ...evidence.infeasibility import Searcher, restricts
from ...evidence.measurement import LEVEL, Measurement, Residual
from ...evidence.progress import assess
from ...evidence.proof import BlockState
from ...evidence.unboundedness import has_run_off
from ...iterate import Iterate
from ..base import Run
from .balancer import Balancer, first_steps
from .prior import Prior

_RELAXATION = 1.9
#: The first steps remove a rough start at once, which relaxation would make ring.
_PLAIN_STEPS = 2
#: The cosine of the angle by which a move turns back, if it counts as a swing.
_SWING = 0.5
#: The steps are balanced after this many iterations, and then whenever those have grown by a
#: quarter. Changes that rare keep the convergence.
_SHORTEST_SPACING = 4
#: For so many iterations the first guess at the steps may be corrected freely.
_FREE_STEPS = 12
#: A residual that has grown this much suggests that a norm is too low.
_GROWTH = 3
#: A step is too short if it lets the largest force move ``x`` by fewer roundings than this.
_VISIBLE = 1e4
#: A residual that keeps this part of its size between two balancings may prove infeasibility.
_PERSISTING = 0.8


@dataclass
class _Outer:
    """A block with a dual step of its own. Its dual is ``mu * u``."""

    block: Block
    products: LinearMap
    u: Array
    mu: float = 1.0
    #: The point of the last dual step, that step's move, and the norm of its ``tau A'v``.
    z: Array = field(init=False)
    move: Array = field(init=False)
    pull: float = 0.0
    #: The point at the last balancing.
    marked: Array | None = None


class SplittingRun(Run):
    def __init__(self, problem: Problem, start: Iterate, prior: Prior) -> None:
        self._problem = problem
        self._prior = prior
        prior.open(self.borrowed)
        self._x = (problem.y if start.x is None else start.x).astype(problem.y.dtype)
        duals = [self._first_dual(k, start) for k in range(len(problem.blocks))]
        self._outer = {
            k: _Outer(block, block.map.prepared(), duals[k].copy())
            for k, block in enumerate(problem.blocks)
            if k not in prior.blocks
        }
        known = start.steps if start.steps and len(start.steps.shares) == len(self._outer) else None
        self._balancer = Balancer(known or first_steps(problem.largest_tau, len(self._outer)))
        self._searcher = Searcher(problem)
        self._done: int = 0
        self._next_balance = _SHORTEST_SPACING
        self._move = self._least_residual = self._last_residual = self._violation = math.inf
        self._first_move = self._longest_step = 0.0
        self._direction = self._x[:0]
        #: The last point that was measured, and the last at which the steps were balanced.
        self._last = self._mark = Iterate(duals, self._x.copy())
        self._set_steps()

    def _first_dual(self, k: int, start: Iterate) -> Array:
        form = self._problem.form
        zeros = form.blocks[k].map.zeros()
        # A cold dual makes up for the linear term that was taken out of its function.
        v = start.duals[k] if start.duals else -placed(form.in_blocks[k].slope, form.spec.xp)
        return (zeros + (v if is_complex(zeros) else v.real)).astype(zeros.dtype, copy=False)

    def _set_steps(self) -> None:
        self._tau, shares = self._balancer.steps
        self._longest_step = max(self._longest_step, self._tau)
        for outer, share in zip(self._outer.values(), shares, strict=True):
            mu = share / (self._tau * (outer.block.map.norm or 1.0) ** 2)
            outer.u = outer.u * (outer.mu / mu)
            outer.mu = mu
        self._prior.begin(self._x, self._tau, [self._last.duals[k] for k in self._prior.blocks])

    def check_interval(self, asked: int) -> int:
        return self._next_balance - self._done

    def _relaxation(self, move: Array) -> float:
        """Take in the move of ``x``, and return how far to go along it."""
        space = self._problem.space
        length = space.norm(move)
        # Relaxation makes what has already settled swing back and forth. One plain step ends that.
        swings = (
            self._done < _PLAIN_STEPS
            or space.dot(move, self._direction) < -_SWING * length * self._move
        )
        self._direction = move
        self._move = length
        return 1.0 if swings else _RELAXATION

    def _step(self, last: bool) -> None:
        problem = self._problem
        a = self._x
        for outer in self._outer.values():
            pull = outer.products.adjoint(outer.u) * (-self._tau * outer.mu)
            outer.pull = problem.space.norm(pull) if last else 0.0
            pull += a
            a = pull
        x = self._prior.prox(a, self._move, self._done)
        move = x - self._x
        relaxation = self._relaxation(move)
        if not math.isfinite(self._move):
            self._blame(a)
        if last:
            # Without an outer block, `a` is x itself, which moves on below.
            self._input = a if self._outer else a.copy()
            self._output = x.copy()
        ahead = x + move
        self._x += relaxation * move
        for outer in self._outer.values():
            block = outer.block
            c = outer.products.forward(ahead)
            c = c if block.offset is None else c + block.offset
            outer.z = block.function.prox(outer.u + c, 1 / outer.mu).astype(c.dtype, copy=False)
            outer.move = c - outer.z
            outer.u += relaxation * outer.move
        self._overshoot = relaxation - 1
        self._done += 1

    def _blame(self, a: Array) -> None:
        """Raise an error that names the source of a NaN."""
        space = self._problem.space
        for outer in self._outer.values():
            finite = outer.block.map.range.finite
            if not finite(outer.u):
                raise outer.block.not_finite(prox=finite(outer.products.forward(self._x)))
        if space.finite(a):
            raise ValueError(f"the prox of the function g {NOT_FINITE}")
        raise next(iter(self._outer.values())).block.not_finite(prox=False)

    def advance(self, count: int) -> int:
        with np.errstate(over="ignore", invalid="ignore"):
            for index in range(count):
                self.announce()
                self._step(last=index == count - 1)
        return count

    def current(self) -> Array:
        return self._x

    def _scaled_dual(self, outer: _Outer) -> Array:
        """Return the output of the last dual step, before its relaxation."""
        return outer.u - self._overshoot * outer.move

    def measure(self) -> Measurement:
        problem = self._problem
        space = problem.space
        x = self._output
        duals = dict(zip(self._prior.blocks, self._prior.duals(), strict=True))
        duals |= {k: outer.mu * self._scaled_dual(outer) for k, outer in self._outer.items()}
        self._last = Iterate([duals[k] for k in range(len(duals))], x)
        residual = 0.0
        scaled = self._move + self._prior.residual
        dual_scale = 0.0
        forces = space.norm(self._input - x)
        for k, block in enumerate(problem.blocks):
            linear = block.map
            dual_scale += self._tau * linear.norm * linear.range.norm(duals[k])
            if outer := self._outer.get(k):
                length = linear.range.norm(outer.move)
                residual += length + linear.norm * self._move
                scaled += length / (linear.norm or 1.0)
                forces = max(forces, outer.pull)
            else:
                residual += linear.norm * self._prior.residual
                if not self._outer:
                    forces = max(forces, self._tau * space.norm(linear.adjoint(duals[k])))
        if not math.isfinite(scaled):
            self._blame(self._input)
        constants = sum(b.function.magnitude / (b.map.norm or 1.0) for b in problem.blocks)
        slope = problem.form.slope
        pull = 0.0 if slope is None else self._tau * space.norm(slope)
        term_size = problem.y_norm + space.norm(x) + math.sqrt(space.sum(constants**2)) + pull
        precision = max(epsilon(x.dtype), *(block.map.precision for block in problem.blocks))
        self._too_short = 0 < max(forces, pull) < _VISIBLE * min(precision, EPS) * term_size
        # A short step must not pass a real force off as rounding.
        cautious = scaled + self._move * (self._longest_step / self._tau - 1)
        measured = Measurement(
            x,
            problem.displacement(x),
            residual,
            precision,
            scaled_residual=math.inf if self._too_short else cautious,
            levelled=scaled > (1 - LEVEL) * self._last_residual,
            term_size=term_size,
            dual_scale=dual_scale,
            adjoint_norm=forces,
            watched=Residual((), scaled, forces),
            prox_error=self._inexactness(x) if problem.form.has_opaque_prox else None,
        )
        # The prior's own force is real, whatever the duals do.
        driven = space.dot(x - self._input, self._direction) >= self._move**2 / 2
        del self._input
        self._first_move = self._first_move or self._move
        if has_run_off(problem, x, self._first_move):
            return measured._replace(failure="diverged")
        if self._done >= self._next_balance:
            if self._proves_infeasibility(measured):
                return measured._replace(failure="infeasible")
            self._rebalance(measured, driven)
        return measured

    def _inexactness(self, x: Array) -> "partial[float]":
        states = [BlockState(x, x, x, 1.0, 0.0, 0.0)] * len(self._problem.blocks)
        for k, outer in self._outer.items():
            z = outer.z.copy()
            states[k] = BlockState(z, z, self._scaled_dual(outer), outer.mu, 0.0, 0.0)
        return partial(prox_error, self._problem, states, x, self._input - x, self._tau)

    def _proves_infeasibility(self, measured: Measurement) -> bool:
        blocks = self._problem.blocks
        if not any(restricts(block.function) for block in blocks):
            return False
        before = self._violation
        self._violation = measured.residual
        if measured.residual < _PERSISTING * before:
            return False
        # The dual of an empty set grows along the certificate.
        growth = [v - old for v, old in zip(self._last.duals, self._mark.duals, strict=True)]
        each = list(zip(blocks, growth, strict=True))
        size = sum(block.map.norm * block.map.range.norm(change) for block, change in each) or 1.0
        length = measured.watched.norm * len(blocks) / size
        residuals = [length * block.map.norm**2 * change for block, change in each]
        return self._searcher.finds_proof(assess(measured), residuals, self._done)

    def _lags(self, outer: _Outer) -> bool:
        """Say whether a dual is further from its point than that has moved, and mark the point."""
        space = outer.block.map.range
        before = outer.marked
        outer.marked = outer.z.copy()
        return before is not None and space.norm(outer.move) > space.norm(outer.z - before)

    def _rebalance(self, measured: Measurement, driven: bool) -> None:
        self._last_residual = residual = measured.watched.norm
        self._next_balance = self._done + max(_SHORTEST_SPACING, self._done // 4)
        if self._too_short:
            self._balancer.lengthen()
            self._set_steps()
            return
        if assess(measured).at_rounding:
            return
        if residual > _GROWTH * self._least_residual:
            self._least_residual = math.inf
            for outer in self._outer.values():
                outer.block.map.back_off(outer.move)
        self._least_residual = min(self._least_residual, residual)
        if self._done > _FREE_STEPS and measured.watched.cold:
            self._prior.note_imbalance(residual / measured.watched.cold)
        each = zip(self._problem.blocks, self._last.duals, self._mark.duals, strict=True)
        moves = [block.map.norm * block.map.range.norm(v - old) for block, v, old in each]
        assert self._mark.x is not None
        lagging = [self._lags(outer) for outer in self._outer.values()]
        self._balancer.rebalance(
            self._problem.space.norm(measured.x - self._mark.x),
            [moves[k] for k in self._outer],
            [moves[k] for k in self._prior.blocks],
            coasting=any(lagging) and not driven and self._done > _FREE_STEPS,
        )
        self._mark = self._last
        self._set_steps()

    def end(self) -> Iterate:
        assert self._last.x is not None
        return Iterate(self._last.duals, self._last.x.copy(), steps=self._balancer.steps)
