r"""
First steps: denoising a photograph
===================================

Total-variation (TV) denoising is one prox:

.. math:: \min_x \; \frac{1}{2} \|x - y\|^2 + \sigma\, \mathrm{TV}(x).

The photographs come with scikit-image: "camera" (CC0, Lav Varshney) and "astronaut" (NASA, public
domain). PSNR, in decibels, measures the error of a picture; higher is better.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import pyproximal
from panels import compare
from skimage import data

from pyproximal_composite import TotalVariation

rng = np.random.default_rng(0)
clean = data.camera() / 255
noisy = clean + 0.35 * rng.standard_normal(clean.shape)

tv = TotalVariation(noisy.shape, sigma=0.4)
denoised = tv.prox(noisy, 1.0)
print(tv.result)

# %%
# What you gain
# -------------
# ``pyproximal.TV`` solves the same problem, but stops after ten iterations and does not say how far
# it got. With heavy noise, that leaves much of the noise in. Given more iterations it reaches the
# same picture, so what you gain is time, a bound, and no count to choose.

rough = pyproximal.TV(noisy.shape, 0.4).prox(noisy.ravel(), 1.0)
compare(clean, {"data": noisy, "pyproximal.TV": rough, "TotalVariation": denoised})

# %%
# ``error_bound`` is a proved bound on the distance to the exact prox. A much tighter solve shows
# that the true error is smaller still, and what more iterations buy for ``pyproximal.TV``.

exact = TotalVariation(noisy.shape, 0.4, rtol=1e-3).prox(noisy, 1.0).ravel()
print(f"the proved bound is {tv.result.error_bound:.2f}")
for name, P in {
    "TotalVariation": TotalVariation(noisy.shape, 0.4),
    "pyproximal.TV": pyproximal.TV(noisy.shape, 0.4),
    "pyproximal.TV, niter=200": pyproximal.TV(noisy.shape, 0.4, niter=200, rtol=0),
}.items():
    began = time.perf_counter()
    error = np.linalg.norm(P.prox(noisy.ravel(), 1.0) - exact)
    print(f"{name:25} error {error:6.2f} after {time.perf_counter() - began:.2f} s")

# %%
# Colour
# ------
# With ``channel_axis`` the colours share their edges. Denoising each colour alone, by naming only
# the ``axes`` of the differences, leaves coloured blotches.

colour = data.astronaut() / 255
speckled = colour + 0.15 * rng.standard_normal(colour.shape)
apart = TotalVariation(colour.shape, 0.12, axes=(0, 1)).prox(speckled, 1.0)
together = TotalVariation(colour.shape, 0.22, channel_axis=-1).prox(speckled, 1.0)

results = {"data": speckled, "each colour alone": apart, "together": together}
compare(colour, results, window=np.s_[30:286, 100:356])
plt.show()
