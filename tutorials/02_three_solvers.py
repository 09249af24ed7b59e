r"""
One deblurring problem, three solvers
=====================================

We minimise

.. math:: \frac{1}{2} \|Ax - d\|^2 + \sigma\, \mathrm{TV}(x) \quad \text{subject to } 0 \le x \le 1

with three of PyProximal's solvers. None of them needs an inner iteration count. The photograph
is scikit-image's "camera" (CC0, Lav Varshney).
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from pyproximal.optimization import primal
from skimage.data import camera
from skimage.metrics import peak_signal_noise_ratio as psnr

from pyproximal_composite import CompositeProx, SumCompositeProx

clean = camera()[60:252:3, 170:362:3] / 255
A = pylops.Smoothing2D((3, 3), clean.shape)
d = A @ clean.ravel() + 0.01 * np.random.default_rng(0).standard_normal(clean.size)

box, tv = pyproximal.Box(0.0, 1.0), pyproximal.L21(2, 0.002)
G = pylops.Gradient(clean.shape, kind="forward")
prior = SumCompositeProx(box, tv, G)
objective = SumCompositeProx(box, [pyproximal.L2(b=d), tv], [A, G])
x0 = np.clip(d, 0, 1)
costs = {"forward-backward": [], "FISTA": [], "Douglas-Rachford": [], "proximal point": []}


def record(name):
    return lambda x: costs[name].append(objective(np.clip(x, 0, 1)))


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

misfit_prox = CompositeProx(pyproximal.L2(b=d), A)
primal.DouglasRachfordSplitting(
    misfit_prox, prior, x0, tau=30.0, niter=60, callback=record("Douglas-Rachford")
)

# %%
# **Proximal point** takes the prox of the whole objective. It needs few steps, each of them
# costly.

primal.ProximalPoint(objective, x0, tau=30.0, niter=7, callback=record("proximal point"))

# %%
# All head for the same objective. For a blur, gradient steps are the cheapest.

for name, history in costs.items():
    print(f"{name:17} objective {history[-1]:.5f} after {len(history)} steps")
restored = x.reshape(clean.shape)
print(f"PSNR {psnr(clean, x0.reshape(clean.shape)):.1f} dB, then {psnr(clean, restored):.1f} dB")

best = min(min(history) for history in costs.values())
_, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
for axes, picture, title in [(left, d, "blurred"), (middle, x, "restored")]:
    axes.imshow(picture.reshape(clean.shape), cmap="gray", vmin=0, vmax=1)
    axes.set_title(title)
    axes.set_axis_off()
for name, history in costs.items():
    right.loglog(np.arange(1, len(history) + 1), np.array(history) / best - 1, label=name)
right.set(xlabel="outer step", ylabel="relative excess of the objective", ylim=(1e-6, 10))
right.legend(fontsize=8)
plt.show()
