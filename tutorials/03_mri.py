r"""
Undersampled MRI
================

Four coils each measure a fifth of the Fourier coefficients of a complex image, times the coil's
sensitivity :math:`S`. We recover the image from

.. math:: \min_x \; w \left( \mathrm{TV}(x) + 0.15 \|Wx\|_1 \right) + \frac{1}{2} \|RFSx - d\|^2,

where :math:`W` is a wavelet transform, and the data choose :math:`w`. The image is the phantom of
Shepp and Logan (1974) from scikit-image, given a smooth phase; the measurements are simulated. For
a real scan, see the :doc:`MRI recipes </recipes/mri>`.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from panels import compare, draw_trials
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

from pyproximal_composite import CompositeProx, TotalVariation

rng = np.random.default_rng(0)
n = 128
rows, columns = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
magnitude = resize(shepp_logan_phantom(), (n, n))
image = magnitude * np.exp(1j * (rows + columns**2))

# %%
# Each coil sees best what is near it. Low frequencies are sampled densely, and high ones at random.

maps = np.array([np.exp(-abs(rows + 1j * columns - 1j**k) * (1 + 0.5j)) for k in range(4)])
maps /= np.linalg.norm(maps, axis=0)
frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(n), np.fft.fftfreq(n)))
mask = rng.random((n, n)) < 0.05 + np.exp(-((frequency / 0.22) ** 2))

F = pylops.signalprocessing.FFT2D((n, n), engine="scipy")
R = pylops.Restriction(n * n, np.flatnonzero(mask), dtype=complex)
A = pylops.VStack([R @ F @ pylops.Diagonal(coil, dtype=complex) for coil in maps])
d = A @ image.ravel() + 0.02 * rng.standard_normal(2 * A.shape[0]).view(complex)

# %%
# The prior is a sum, and ``choose_weight`` finds its multiple. The wavelet transform may keep its
# real dtype: it is applied to the real and the imaginary part, and the norm couples the two.

W = pylops.signalprocessing.DWT2D((n, n), wavelet="db2", level=3)
prior = TotalVariation((n, n)) + CompositeProx(pyproximal.L1(0.15), W)
misfit = pyproximal.L2(A, d)

choice = prior.choose_weight(misfit)
print(f"{mask.mean():.0%} of the coefficients; the weight is {choice.weight:.2g}")

# %%
# With that weight, the problem is one sum. This solves it again, as you would for the next slice.

x = (choice.weight * prior + misfit).minimize().x.reshape(n, n)
compare(magnitude, {"zero-filled": abs(A.rmatvec(d)), "TV + wavelets": abs(x)}, brightest=0.6)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10.5, 3.3), layout="constrained")
left.imshow(np.fft.fftshift(mask), cmap="gray")
left.set(title="the measured coefficients", xticks=[], yticks=[])
phase = middle.imshow(np.where(magnitude > 0.05, np.angle(x), np.nan))
middle.set(title="the recovered phase", xticks=[], yticks=[])
figure.colorbar(phase, label="radians")
draw_trials(right, choice)
plt.show()
