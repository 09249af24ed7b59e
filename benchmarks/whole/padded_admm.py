"""The specialist for a blur with a black border: ADMM with an FFT solve, on a padded grid."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from .fft_admm import RELAXATION, adjoint, differences, laplacian, shares, transfer
from .oracle import Peer
from .problem import Problem


def padded_admm(problem: Problem) -> Peer:
    """Split off the blurred picture, the differences and ``x`` itself, each with its own penalty.

    All three are periodic on the padded grid. The first two are free beyond the data, and the last
    is zero there. Each state is the split variable plus its scaled dual, in single precision.
    """
    assert problem.blur is not None
    kernel, kept = problem.blur
    rows, columns = problem.dims
    frame = np.s_[0, :rows, :columns]
    # The FFT is fastest on multiples of a power of two.
    dims = tuple(16 * -(-(n + len(kernel) // 2) // 16) for n in problem.dims)

    def run(steps: tuple[float, ...], niter: int, callback: Any) -> np.ndarray:
        of_misfit, of_edges, of_frame = steps
        single = replace(problem, data=problem.data.astype(np.float32))
        gain = transfer(kernel, dims, np.float32)
        inverse = 1 / (of_misfit * abs(gain) ** 2 + of_edges * laplacian(dims, False) + of_frame)
        from_misfit, from_rest = of_misfit * gain.conj() * inverse, of_edges * inverse
        x, blurred, rest = np.zeros((3, 1, *dims), np.float32)
        edges, inside, work = np.zeros((3, 2, 1, *dims), np.float32)
        inside[0, 0, : rows - 1, :columns] = inside[1, 0, :rows, : columns - 1] = 1
        scratch = np.empty(dims, np.float32)
        x[frame] = blurred[frame] = single.data.mean()
        own = x.copy()
        seen = blurred[frame][kept]
        seen[...] = single.data.reshape(seen.shape)
        for _ in range(niter):
            # Taking its scaled dual from a state leaves the split variable.
            dual = single.dual_step(of_misfit * seen.ravel(), of_misfit).reshape(seen.shape)
            dual /= of_misfit
            edge_dual = edges * inside
            edge_dual *= shares(edge_dual, problem.weight / of_edges, scratch)
            edges -= edge_dual
            own_dual = own.copy()
            own_dual[frame] = (
                0 if problem.lower is None else np.minimum(own[frame] - problem.lower, 0)
            )
            own -= own_dual
            seen -= dual

            reflected = blurred.copy()
            reflected[frame][kept] -= dual
            adjoint(np.subtract(edges, edge_dual, out=work), rest)
            rest += of_frame / of_edges * (own - own_dual)
            spectrum = from_misfit * fft.rfft2(reflected) + from_rest * fft.rfft2(rest)
            spectrum *= RELAXATION
            x = fft.irfft2(spectrum, dims)

            blurred *= 1 - RELAXATION
            blurred += fft.irfft2(gain * spectrum, dims)
            seen += dual
            differences(x, work)
            for state, new, scaled_dual in ((edges, work, edge_dual), (own, x, own_dual)):
                state *= 1 - RELAXATION
                state += new
                state += scaled_dual
            if callback:
                callback(x[frame] / RELAXATION)
        return x[frame] / RELAXATION

    first = 4 * problem.weight / float(np.std(problem.data))
    return Peer("ADMM", run, (16 * first, first, first), most=3000)
