"""Deblur a photograph under total variation and bounds, and save ``deblurred.png``.

The photograph is scikit-image's "camera" (CC0, Lav Varshney).
"""

import time

import numpy as np
import pylops
import pyproximal
from panels import compare
from skimage.data import camera

from pyproximal_composite import SumCompositeProx, TotalVariation

clean = camera() / 255
window = np.exp(-(np.arange(-7, 8) ** 2) / (2 * 2.0**2))
kernel = np.outer(window, window) / window.sum() ** 2
convolve = pylops.signalprocessing.Convolve2D(clean.shape, kernel, offset=(7, 7))
# Dividing by the blur of a white picture keeps the border from fading to black.
blur = pylops.Diagonal(1 / (convolve @ np.ones(clean.shape))) @ convolve
blurred = blur @ clean + 0.005 * np.random.default_rng(0).standard_normal(clean.shape)

prior = TotalVariation(clean.shape, 2e-4, huber=0.02, lower=0.0, upper=1.0)
# The true error is far below this tolerance, and too small to see.
problem = SumCompositeProx(prior, pyproximal.L2(b=blurred.ravel()), blur, rtol=0.1)

print("Deblurring; the first run also compiles the kernel ...")
began = time.perf_counter()
result = problem.minimize()
print(f"{result.status} after {result.niter} iterations and {time.perf_counter() - began:.1f} s")

compare(clean, {"data": blurred, "restored": result.x}).savefig("deblurred.png", dpi=170)
print("Saved deblurred.png")
