"""Gradients through default calls, beside difference quotients of long solves."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pylops
import pyproximal as pp

from pyproximal_composite import CompositeProx, Poisson, SumCompositeProx

from ..measure import clock, peak_memory
from ..whole.cache import remembered
from ..whole.problem import Problem
from ..whole.race import chosen
from ..whole.reconstructions import PROBLEMS

#: The quotients are taken at the first side, and the times at the second.
_SIDES = 64, 128
_LEARNT = "weight", "b"
_LONG = {"rtol": 0, "niter": 2500}
#: The relative change of the weight, and that of x under the linear term.
_STEP = 1e-4
_MOVE = 3e-5
_DOUBT = 0.03


def _misfit(problem: Problem) -> tuple[Any, np.ndarray]:
    """Return the function of ``A x + b``, and b."""
    if problem.misfit == "Poisson":
        return Poisson(problem.data), np.zeros(problem.data.size)
    return pp.L2() if problem.misfit == "squares" else pp.L1(), -problem.data


def _quotients(problem: Problem) -> dict[str, np.ndarray]:
    """Return the gradient in x of the squared error, and its gradients in the weight and in b."""
    f, b = _misfit(problem)
    whole = SumCompositeProx(problem.prior(), f, problem.A, b=b)

    def solve(prior: Any, **options: Any) -> Any:
        whole.g = prior
        return whole.minimize(**options or _LONG)

    prior = problem.prior()
    x = solve(prior).x
    force = x - problem.truth
    ahead, behind = (solve((1 + sign * _STEP) * prior).x for sign in (1, -1))
    length = 1e-2 * problem.weight * np.sqrt(x.size) / np.linalg.norm(force)
    moved = solve(prior + length * force, rtol=0, niter=300).x - x
    length *= _MOVE * np.linalg.norm(x - x.mean()) / np.linalg.norm(moved)
    solve(prior)
    # The second derivatives are symmetric, so the dual's response to the force is the gradient.
    ends = [solve(prior + sign * length * force).dual for sign in (1, -1)]
    in_b = (ends[0] - ends[1]) / (2 * length)
    in_weight = np.vdot(force, ahead - behind).real / (2 * _STEP)
    return {"force": force, "weight": in_weight, "b": in_b}


def _error_in_b(problem: Problem, found: np.ndarray, expected: dict[str, np.ndarray]) -> float:
    """Return the relative error. If it seems large, a quotient in b itself tells who is off."""
    size = np.linalg.norm(expected["b"])
    apart = found - expected["b"]
    if np.linalg.norm(apart) < _DOUBT * size:
        return float(np.linalg.norm(apart) / size)
    f, b = _misfit(problem)
    whole = SumCompositeProx(problem.prior(), f, problem.A, b=b)
    along = apart / np.linalg.norm(apart)
    step = _MOVE * np.std(problem.data)
    whole.minimize(**_LONG)
    losses = []
    for sign in (1, -1):
        whole.b = b + sign * step * along
        losses.append(np.vdot(expected["force"], whole.minimize(**_LONG).x).real)
    return float(abs(np.vdot(found, along).real - (losses[0] - losses[1]) / (2 * step)) / size)


def _passes(problem: Problem, force: np.ndarray | None, learnt: str) -> tuple[Any, float, float]:
    """Return the gradient in the weight or in b, and the times of both passes."""
    import torch

    f, b = _misfit(problem)
    leaf = torch.tensor(np.array(1.0) if learnt == "weight" else b, requires_grad=True)
    weight, b = (leaf, b) if learnt == "weight" else (1.0, leaf)
    x, forward = clock(
        lambda: (weight * problem.prior() + CompositeProx(f, problem.A, b=b)).minimize().x
    )
    force = x.detach() - torch.tensor(problem.truth) if force is None else torch.tensor(force)
    backward = clock(partial(x.backward, force))[1]
    return leaf.grad.numpy(), forward, backward


def _denoising(noise: float, weight: float, side: int) -> Problem:
    truth = PROBLEMS["gaussian blur, light"](side).truth
    data = truth.ravel() + noise * np.random.default_rng(0).standard_normal(truth.size)
    return Problem(pylops.Identity(truth.size), data, truth.shape, weight, truth=truth)


def run(words: Sequence[str] = ()) -> Iterator[str]:
    import torch

    torch.set_num_threads(1)
    rows = {title: build for title, build in PROBLEMS.items() if "noise" not in title}
    rows |= {f"denoising, {w}": partial(_denoising, 0.1, w) for w in (0.05, 0.3)}
    yield "problem: error in the weight, in b; backward over forward time, for each; memory"
    for title, build in chosen(rows, words):
        small, large = map(build, _SIDES)
        expected = remembered(f"gradients-{small.key}", partial(_quotients, small))
        in_weight, in_b = (_passes(small, expected["force"], learnt)[0] for learnt in _LEARNT)
        errors = abs(in_weight / expected["weight"] - 1), _error_in_b(small, in_b, expected)
        shares = []
        for learnt in _LEARNT:
            forward, backward = np.min([_passes(large, None, learnt)[1:] for _ in range(2)], axis=0)
            shares.append(backward / forward)
        peak = peak_memory(partial(_passes, small, None, "b"))[1] / small.truth.nbytes
        yield "{}: {:.1%}, {:.1%}; {:.1f}, {:.1f}; {:.0f} pictures".format(
            title, *errors, *shares, peak
        )
