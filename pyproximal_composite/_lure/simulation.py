"""A whole trajectory: its steps, its progress, and what is kept if a step fails."""

import time
import warnings
from collections.abc import Callable

import numpy as np

from .._backends.arrays import Array
from .._solving.result import ConvergenceWarning
from .moves import StepFailure
from .parts import Parts, real_vector
from .results import Trajectory
from .stepping import Stepper

#: The seconds between two lines of progress.
_PACE = 0.5


def _trajectory(parts: Parts, times: Array, x: Array, v: Array, b: Array, done: int) -> Trajectory:
    """Finish the rows up to `done`, and mark the others."""
    x[done + 1 :] = v[done + 1 :] = np.nan
    v[0] = v[1]
    multipliers = 0.0 - v
    outputs = b
    outputs[done + 1 :] = np.nan
    for node, rows in ((parts.C, x), (parts.D, multipliers)):
        if node is not None and (matrix := node.matrix()) is not None:
            outputs += (matrix @ rows.T).T.real
        elif node is not None:
            outputs[: done + 1] += [node.forward(row).real.copy() for row in rows[: done + 1]]
    whole = done == times.size - 1
    return Trajectory(times, x, multipliers, whole, outputs, None if whole else float(times[done]))


def simulate(
    parts: Parts,
    x: Array,
    times: Array,
    u: Callable[[float], object] | None,
    theta: float,
    show: bool,
) -> Trajectory:
    def input_at(when: float) -> Array | float:
        return 0.0 if u is None else real_vector(u(when), parts.n, "u(t)")

    stepper = Stepper(parts, theta)
    now = float(times[0])
    count = times.size - 1
    states = np.empty((count + 1, parts.n))
    v, offsets = np.zeros((2, count + 1, parts.m))
    states[0] = x
    b = parts.offset(now)
    varying = callable(parts.b)
    offsets[:] = 0.0 if b is None else b
    old = input_at(now) if theta < 1 else 0.0
    done = 0
    began = shown = time.perf_counter()
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            for then in map(float, times[1:]):
                force = new = old
                if u is not None and (theta or done < count - 1):
                    new = input_at(then)
                    force = theta * new + (1 - theta) * old
                if varying:
                    offsets[done + 1] = b = parts.offset(then)
                x, v[done + 1] = stepper.step(x, now, then, force, b)
                if not x.dot(x) < 1e200:
                    raise ValueError(
                        "the state blew up; f may need shorter steps or a larger theta"
                    )
                done = done + 1
                now = then
                old = new
                states[done] = x
                if show and (time.perf_counter() - shown >= _PACE or done in (1, count)):
                    shown = time.perf_counter()
                    print(f"step {done} of {count}, t = {now:g}, {shown - began:.1f} s", flush=True)
    except StepFailure as failure:
        warnings.warn(
            f"the step from t = {now:g} failed: {failure}", ConvergenceWarning, stacklevel=3
        )
    except ValueError as error:
        named = ValueError(f"in the step from t = {now:g}: {error}")
        named.trajectory = _trajectory(parts, times, states, v, offsets, done)  # type: ignore[attr-defined]
        raise named from error
    return _trajectory(parts, times, states, v, offsets, done)
