r"""
Undersampled MRI
================

A scanner measures a fifth of the Fourier coefficients of a complex image. We recover it from

.. math:: \min_x \; \frac{1}{2} \|RFx - d\|^2 + \sigma_1 \mathrm{TV}(x) + \sigma_2 \|Wx\|_1,

with both penalties in one prox. The image is the phantom of Shepp and Logan (1974) from
scikit-image, given a smooth phase; the measurements are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from panels import compare
from pyproximal.optimization.primal import ProximalGradient
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

from pyproximal_composite import CompositeProx

rng = np.random.default_rng(0)
n = 128
rows, columns = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
magnitude = resize(shepp_logan_phantom(), (n, n))
image = magnitude * np.exp(1j * (rows + columns**2))

# %%
# Low frequencies are sampled densely, and high ones at random.

frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(n), np.fft.fftfreq(n)))
mask = rng.random((n, n)) < 0.05 + np.exp(-((frequency / 0.22) ** 2))
F = pylops.signalprocessing.FFT2D((n, n)) @ pylops.Identity(n * n)  # flat, for the solver
A = pylops.Restriction(n * n, np.flatnonzero(mask), dtype=complex) @ F

d = A @ image.ravel() + 0.005 * rng.standard_normal(2 * mask.sum()).view(complex)
zero_filled = A.rmatvec(d)

# %%
# Lists give a sum of terms. The operators may keep their default real dtype: they are applied to
# the real and the imaginary part, and the norms couple the two.

G = pylops.Gradient((n, n), kind="forward")
W = pylops.signalprocessing.DWT2D((n, n), wavelet="db2", level=3)
prior = CompositeProx([pyproximal.L21(2, 2e-3), pyproximal.L1(3e-4)], [G, W])

x = ProximalGradient(
    pyproximal.L2(A, d), prior, zero_filled, tau=1.0, niter=50, acceleration="fista"
)
print(f"{mask.mean():.0%} of the coefficients; last prox: {prior.result}")

results = {"data, zero-filled": abs(zero_filled), "TV + wavelets": abs(x)}
compare(magnitude, results, brightest=0.6)

_, (left, right) = plt.subplots(1, 2, figsize=(6.4, 3.3), layout="constrained")
left.imshow(np.fft.fftshift(mask), cmap="gray")
right.imshow(np.where(magnitude > 0.05, np.angle(x).reshape(n, n), np.nan))
left.set(title="the measured coefficients", xticks=[], yticks=[])
right.set(title="the recovered phase", xticks=[], yticks=[])
plt.show()
