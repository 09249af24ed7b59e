r"""
One deblurring problem, three solvers
=====================================

We minimise

.. math:: \frac{1}{2} \|Ax - d\|^2 + \sigma\, \mathrm{TV}(x) \quad \text{subject to } 0 \le x \le 1

with three of PyProximal's solvers. None of them needs an inner iteration count. The photograph
is scikit-image's "camera" (CC0, Lav Varshney).
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from panels import compare
from pyproximal.optimization import primal
from skimage.data import camera

from pyproximal_composite import CompositeProx, SumCompositeProx

clean = camera()[60:252:3, 170:362:3] / 255
# A picture's border is blurred with what lies beyond it, so the unknown is larger than the data.
inside = np.s_[1:-1, 1:-1]
crop = pylops.Pad(clean[inside].shape, ((1, 1), (1, 1))).H
A = crop @ pylops.Smoothing2D((3, 3), clean.shape)
d = A @ clean.ravel() + 0.01 * np.random.default_rng(0).standard_normal(A.shape[0])

box, tv = pyproximal.Box(0.0, 1.0), pyproximal.L21(2, 0.002)
G = pylops.Gradient(clean.shape, kind="forward")
prior = SumCompositeProx(box, tv, G)
objective = SumCompositeProx(box, [pyproximal.L2(b=d), tv], [A, G])
misfit_prox = CompositeProx(pyproximal.L2(b=d), A)
x0 = np.pad(np.clip(d, 0, 1).reshape(A.dimsd), 1, "edge").ravel()
histories = {}


def record(name):
    """Return a callback that notes the time and the objective after each step."""
    history, began = histories.setdefault(name, []), time.perf_counter()
    return lambda x: history.append((time.perf_counter() - began, objective(np.clip(x, 0, 1))))


# The first call of each kind compiles a kernel, which should not count as solving.
for P in (prior, objective, misfit_prox):
    P.prox(x0, 1.0)


# %%
# **Forward-backward** takes a gradient step on the misfit, then the prox of the prior.

misfit = pyproximal.L2(A, d)
primal.ProximalGradient(misfit, prior, x0, tau=1.0, niter=150, callback=record("forward-backward"))
x = primal.ProximalGradient(
    misfit, prior, x0, tau=1.0, niter=150, acceleration="fista", callback=record("FISTA")
)

# %%
# **Douglas-Rachford** needs the prox of the misfit too. That is another composite, and unlike
# the ten LSQR steps of ``L2(A, d)`` it is solved to a proved accuracy.

primal.DouglasRachfordSplitting(
    misfit_prox, prior, x0, tau=30.0, niter=60, callback=record("Douglas-Rachford")
)

# %%
# **Proximal point** takes the prox of the whole objective. It needs few steps, each of them
# costly.

primal.ProximalPoint(objective, x0, tau=30.0, niter=7, callback=record("proximal point"))

# %%
# All head for the same objective. The solvers that take a prox of the blur need fewer steps, but
# each of their steps is a whole inner solve. The plot on the right counts seconds instead.

compare(clean[inside], {"data": d, "FISTA": crop @ x})

best = min(cost for history in histories.values() for _, cost in history)
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for name, history in histories.items():
    seconds, costs = np.transpose(history)
    print(f"{name:17} objective {costs[-1]:.5f} after {costs.size} steps, {seconds[-1]:.2f} s")
    left.loglog(np.arange(1, costs.size + 1), costs / best - 1, label=name)
    right.loglog(seconds, costs / best - 1)
left.set(xlabel="outer steps", ylabel="relative excess of the objective", ylim=(1e-5, 10))
right.set(xlabel="seconds")
left.legend()
plt.show()
