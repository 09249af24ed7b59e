"""One call of PIQP. It holds the interpreter's lock, so a long one runs in a process of its own.

This file is that process's script too, and so it imports nothing from the package.
"""

import os
import pickle
import subprocess
import sys
from importlib import import_module
from typing import Any


def solve(operands: tuple[object, ...], tolerance: float) -> tuple[Any, Any, Any]:
    """Return the point, and the duals of the equalities and of the inequalities."""
    solver = import_module("piqp").SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = tolerance
    settings.eps_rel = settings.eps_duality_gap_rel = tolerance / 10
    solver.setup(*operands)
    solver.solve()
    result = solver.result
    return result.x.copy(), result.y.copy(), result.z_u - result.z_l


def solve_interruptibly(operands: tuple[object, ...], tolerance: float) -> tuple[Any, Any, Any]:
    """Do the same in a child, which Ctrl-C ends at once. If none can run, do it here."""
    if not sys.executable or getattr(sys, "frozen", False):
        return solve(operands, tolerance)
    try:
        child = subprocess.run(
            [sys.executable, "-P", __file__],
            input=pickle.dumps((operands, tolerance)),
            capture_output=True,
            check=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
        answer: tuple[Any, Any, Any] = pickle.loads(child.stdout)
    except (OSError, subprocess.CalledProcessError, pickle.UnpicklingError, EOFError):
        return solve(operands, tolerance)
    return answer


if __name__ == "__main__":
    pickle.dump(solve(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
