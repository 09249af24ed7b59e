"""What PyProximal's solvers are told when they ask for a value or a gradient.

With ``tol`` or ``rtol`` they stop in silence once the cost is infinite, repeats, or falls far below
the first one. They add a bool to the cost as a number, and never ask whether ``grad`` is a
gradient. So no one answer suits both them and a direct call, and they pass nothing that tells the
two apart. We therefore look at the caller's frame. We only read it, and a caller that we do not
recognise gets the answer of a direct call.
"""

import math
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._model.evaluation import within
from .._reading.warning import warn_user
from .._solving.result import ConvergenceWarning

#: It exceeds any real cost, and twice as much still fits into single precision.
_HUGE = np.float64(1e30)
#: Multiples, sums and subclasses pass a question on through functions of these names.
_PASSING_ON = ("__call__", "grad", "<listcomp>", "<genexpr>")
#: For each solver, its point and its dual at the last two steps.
_iterates: WeakKeyDictionary[object, dict[int, tuple[Any, Any]]] = WeakKeyDictionary()


def _solver_frame() -> FrameType | None:
    """Return the frame of PyProximal's solver, if that is who called the operator."""
    frame: FrameType | None = sys._getframe(2)
    while frame and frame.f_code.co_name in _PASSING_ON:
        frame = frame.f_back
    if frame and frame.f_globals.get("__name__", "").startswith("pyproximal.optimization."):
        return frame
    return None


def is_outside(value: bool | float) -> bool:
    return value is False or value == math.inf


def _moves(solver: Any, step: int, variables: dict[str, Any]) -> tuple[float, float]:
    """Return the relative moves of the solver's point and dual, or infinity if they are unknown."""
    x = variables.get("x_bar", variables.get("x"))
    dual = getattr(solver, "u", variables.get("y", x))
    last = _iterates.get(solver, {}).get(step - 1)
    if not (isinstance(x, np.ndarray) and isinstance(dual, np.ndarray)):
        return math.inf, math.inf
    _iterates[solver] = {step: (x, dual)} | ({step - 1: last} if last else {})
    if last is None:
        return math.inf, math.inf
    parts = x, dual, x - last[0], dual - last[1]
    size, dual_size, move, dual_move = (float(np.linalg.norm(part)) for part in parts)
    return move / (size or 1.0), dual_move / (size + dual_size or 1.0)


def _for_backtracking(evaluate: Callable[[], bool | float], is_function: bool) -> float:
    if not is_function:
        warn_user(
            "Backtracking needs a function's value, and a monotone operator has none, so the "
            "solver may stop moving far from the answer. Pass it a fixed tau.",
            ConvergenceWarning,
        )
    if not is_outside(value := evaluate()):
        return float(value)
    with within(float(_HUGE)):
        is_barrier = is_outside(evaluate())
    if not is_barrier:
        warn_user(
            "Backtracking met the edge of the domain of proxf, where its steps may shrink to "
            "nothing far from the answer. Put that constraint into proxg, or use ADMM.",
            ConvergenceWarning,
        )
    return math.inf


def value_for_caller(
    evaluate: Callable[[], bool | float], is_function: bool = True
) -> bool | float:
    """Return the value, or one that keeps a solver going where its cost would mislead it."""
    frame = _solver_frame()
    if frame is None:
        return evaluate()
    place, variables = frame.f_code.co_name, frame.f_locals
    if place == "_backtracking":
        return _for_backtracking(evaluate, is_function)
    if place == "ftilde":
        # This is the value at the point that backtracking starts from.
        return math.inf if is_outside(value := evaluate()) else value
    solver: Any = variables.get("self")
    # With rtol alone, tol is zero and a callback does the stopping.
    tol = getattr(solver, "tol", None)
    if place not in ("setup", "step") or tol is None or not (tol > 0 or solver.callbacks):
        return evaluate()
    step = -1 if place == "setup" else solver.iiter
    move, dual_move = _moves(solver, step, variables)
    # Many solvers reach a constraint only in the limit.
    with within(tol):
        value = evaluate()
    if is_function:
        # A splitting method may rest at a kink or a bound until its dual has grown.
        misleads = is_outside(value) or (move < tol and dual_move**2 > tol)
    else:
        misleads = is_outside(value) or max(move, dual_move) > tol
    if not misleads:
        return 0.0 if value is True else value
    # A large first cost would meet rtol at once, and two equal costs in a row would meet tol.
    return 0.0 if place == "setup" else _HUGE * (1 + step % 2)


def warn_of_envelope(is_differentiable: bool = False) -> None:
    """Say that ``grad`` is about to return the gradient of the Moreau envelope."""
    if is_differentiable:
        warn_user(
            "x is outside the domain of the function, so grad is that of its Moreau envelope. "
            "In a solver, start inside, shorten tau, and put the constraint into proxg.",
            ConvergenceWarning,
        )
    elif _solver_frame():
        warn_user(
            "The solver needs a gradient, but this operator has none. It gets that of the Moreau "
            "envelope, and so solves another problem. Pass the operator as proxg, or use ADMM.",
            ConvergenceWarning,
        )
