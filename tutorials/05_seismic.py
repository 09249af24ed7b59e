r"""
Post-stack seismic inversion
============================

A seismic section is a wavelet convolved with the vertical derivative of the logarithm
:math:`m` of acoustic impedance. It lacks the low and the high frequencies. A smooth background
model supplies the low ones, and a blocky prior the high ones:

.. math:: \min_{l \le m \le u} \; \frac{1}{2} \|Am - d\|^2 + \sigma\, \mathrm{TV}(m).

The earth model is synthetic: folded layers, cut by a fault.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.primal import ProximalGradient
from scipy.ndimage import gaussian_filter

from pyproximal_composite import TotalVariation

rng = np.random.default_rng(1)
samples, traces = np.indices((200, 160))
depth = samples + 12 * np.sin(traces / 28) - 14 * (traces > 70 + 0.2 * samples)
impedances = np.array([4.0, 5.2, 4.5, 6.1, 5.0, 7.0, 5.8, 7.6, 6.6])
model = np.log(impedances[np.digitize(depth, [22, 42, 55, 85, 104, 125, 150, 168])])
background = gaussian_filter(model, 12)

wavelet = pylops.utils.wavelets.ricker(np.arange(31) * 0.004, f0=20)[0]
A = pylops.avo.poststack.PoststackLinearModelling(wavelet / 2, nt0=200, spatdims=160)
d = A @ model.ravel() + 0.02 * rng.standard_normal(model.size)

# %%
# The bounds are arrays: the impedance stays within a factor of 1.35 of the background. The
# ``sampling`` makes lateral changes cost twice as much as vertical ones.

lower, upper = background - np.log(1.35), background + np.log(1.35)
prior = TotalVariation(model.shape, 0.006, sampling=(1.0, 0.5), lower=lower, upper=upper)

step = 0.95 / abs((A.H @ A).eigs(1, symmetric=True, tol=1e-2)[0])
blocky = ProximalGradient(
    pyproximal.L2(A, d), prior, background.ravel(), tau=step, niter=150, acceleration="fista"
)

laplacian = pylops.Laplacian(model.shape)
smooth = pylops.optimization.leastsquares.regularized_inversion(
    A, d, [laplacian], x0=background.ravel(), epsRs=[0.2], iter_lim=60
)[0]

figure, panels = plt.subplots(1, 4, figsize=(13, 3.8), sharey=True, layout="constrained")
panels[0].imshow(d.reshape(model.shape), cmap="gray", aspect="auto")
panels[0].set(title="data, with noise 0.02", xlabel="trace", ylabel="time sample")
for axes, (name, m) in zip(
    panels[1:], {"truth": model, "smooth": smooth, "blocky": blocky}.items(), strict=True
):
    error = np.sqrt(np.mean((np.exp(m.ravel() - model.ravel()) - 1) ** 2))
    title = name if m is model else f"{name}: {error:.1%} RMS error"
    if m is not model:
        print(title)
    drawn = axes.imshow(np.exp(m).reshape(model.shape), vmin=3.8, vmax=7.8, aspect="auto")
    axes.set(title=title, xlabel="trace")
figure.colorbar(drawn, label="impedance, km/s · g/cm³")
plt.show()
