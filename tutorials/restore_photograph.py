"""Deblur a photograph with a weight that its own data choose, and save ``deblurred.png``.

The photograph is scikit-image's "camera" (CC0, Lav Varshney).
"""

import time

import numpy as np
import pylops
import pyproximal
from panels import compare
from skimage.data import camera

from pyproximal_composite import TotalVariation

scene = camera()[50:306, 130:386] / 255
window = np.exp(-(np.arange(-7, 8) ** 2) / (2 * 2.0**2))
kernel = np.outer(window, window) / window.sum() ** 2
convolve = pylops.signalprocessing.Convolve2D(scene.shape, kernel, offset=(7, 7))
# A camera's border is blurred with what lies beyond it, so the scene is larger than the picture.
inside = np.s_[7:-7, 7:-7]
crop = pylops.Pad(scene[inside].shape, ((7, 7), (7, 7))).H
blur = crop @ convolve
blurred = blur @ scene.ravel() + 0.005 * np.random.default_rng(0).standard_normal(blur.shape[0])

prior = TotalVariation(scene.shape, huber=0.02, lower=0.0, upper=1.0, show=True)

print("Deblurring; the first run also compiles the kernels ...")
began = time.perf_counter()
choice = prior.choose_weight(pyproximal.L2(blur, blurred))
seconds = time.perf_counter() - began
print(f"The weight is {choice.weight:.2e}; {choice.result.status} after {seconds:.1f} s")

pictures = {"data": blurred, "restored": choice.result.x[inside]}
compare(scene[inside], pictures).savefig("deblurred.png", dpi=100)
print("Saved deblurred.png")
