r"""
Post-stack seismic inversion
============================

A seismic section is a wavelet convolved with the vertical derivative of the logarithm
:math:`m` of acoustic impedance. It lacks the low and the high frequencies. A smooth background
model :math:`m_0` supplies the low ones, and a blocky prior the high ones:

.. math:: \min_m \; w\, \mathrm{TV}(m) + \frac{1}{2} \|Am - d\|^2
    + \frac{\epsilon}{2} \|L(m - m_0)\|^2.

:math:`L` is a low-pass filter, and the data choose :math:`w`. The earth model is synthetic: folded
layers, cut by a fault. To add wells, see the :doc:`seismic recipes </recipes/seismic>`.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from panels import draw_trials
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from pyproximal_composite import CompositeProx, TotalVariation

rng = np.random.default_rng(1)
samples, traces = np.indices((200, 120))
depth = samples + 12 * np.sin(traces / 28) - 14 * (traces > 50 + 0.2 * samples)
impedances = np.array([4.0, 5.2, 4.5, 6.1, 5.0, 7.0, 5.8, 7.6, 6.6])
model = np.log(impedances[np.digitize(depth, [22, 42, 55, 85, 104, 125, 150, 168])])
background = gaussian_filter(model, 12)

wavelet = pylops.utils.wavelets.ricker(np.arange(31) * 0.004, f0=20)[0]
A = pylops.avo.poststack.PoststackLinearModelling(wavelet / 2, nt0=200, spatdims=120)
d = A @ model.ravel() + 0.02 * rng.standard_normal(model.size)

# %%
# The background is a term of the sum. Passed as ``x0``, it would only be a start, and no prior.
# It is compared with the model only at the low frequencies, since it has no layers to offer.

L = pylops.MatrixMult(gaussian_filter1d(np.eye(200), 20, axis=0)[::10], otherdims=120)
near_background = pyproximal.L2(L, L @ background.ravel(), sigma=0.1)
misfit = CompositeProx(pyproximal.L2(A, d)) + near_background

# %%
# The ``sampling`` makes lateral changes cost twice as much as vertical ones. ``choose_weight``
# returns the weight, and the minimiser of ``choice.weight * prior + misfit``.

prior = TotalVariation(model.shape, sampling=(1.0, 0.5))
choice = prior.choose_weight(misfit)
print(f"the weight is {choice.weight:.2g}")
blocky = choice.result.x

# %%
# For comparison, this is PyLops' inversion with a smoothness prior.

laplacian = pylops.Laplacian(model.shape)
smooth = pylops.optimization.leastsquares.regularized_inversion(
    A, d, [laplacian], x0=background.ravel(), epsRs=[0.2], iter_lim=60
)[0]

figure, panels = plt.subplots(1, 4, figsize=(13, 3.8), sharey=True, layout="constrained")
models = {"truth": model, "background": background, "smooth": smooth, "blocky": blocky}
for axes, (name, m) in zip(panels, models.items(), strict=True):
    error = np.sqrt(np.mean((np.exp(m.ravel() - model.ravel()) - 1) ** 2))
    title = name if m is model else f"{name}: {error:.1%} RMS error"
    if m is not model:
        print(title)
    drawn = axes.imshow(np.exp(m).reshape(model.shape), vmin=3.8, vmax=7.8, aspect="auto")
    axes.set(title=title, xlabel="trace")
panels[0].set(ylabel="time sample")
figure.colorbar(drawn, label="impedance, km/s · g/cm³")

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
left.imshow(d.reshape(model.shape), cmap="gray", aspect="auto")
left.set(title="the data", xlabel="trace", ylabel="time sample")
draw_trials(right, choice)
plt.show()
