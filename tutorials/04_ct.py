r"""
Sparse-view CT
==============

Thirty projections are too few for filtered back-projection. Total variation and non-negativity
fill in what is missing:

.. math:: \min_{x \ge 0} \; w\, \mathrm{TV}(x) + \frac{1}{2} \sum_i c_i \, (Rx - d)_i^2.

Ray :math:`i` counted :math:`c_i` photons, and the data choose :math:`w`. The object is the phantom
of Shepp and Logan (1974) from scikit-image; the counts are simulated. For a real scan, see the
:doc:`CT recipes </recipes/ct>`.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
import scipy.sparse
from panels import compare, draw_trials
from skimage.data import shepp_logan_phantom
from skimage.transform import iradon, radon, resize

from pyproximal_composite import TotalVariation

n = 128
degrees = np.arange(0, 180, 6)
phantom = resize(shepp_logan_phantom(), (n, n))

# %%
# scikit-image simulates the scan, so the data do not come from the operator that we invert. A pixel
# of value 1 absorbs a tenth of the photons that cross it.

blank, absorption = 5000, 0.1
survival = np.exp(-absorption * radon(phantom, degrees).T)
counts = np.random.default_rng(0).poisson(blank * survival)
sinogram = np.log(blank / counts) / absorption

# %%
# The projector is a sparse matrix, so its adjoint is exact. At each angle, a pixel is shared
# between the two detector bins next to its shadow.

rows, columns = np.indices((n, n)).reshape(2, -1) - n // 2


def view(angle):
    shadow = n // 2 + columns * np.cos(angle) - rows * np.sin(angle)
    width = max(abs(np.cos(angle)), abs(np.sin(angle)))
    hit = np.floor(shadow).astype(int) + np.array([[0], [1]])
    length = (1 - abs(hit - shadow) / width) / width
    seen = (length > 0) & (hit >= 0) & (hit < n)
    return scipy.sparse.csr_array((length[seen], (hit[seen], seen.nonzero()[1])), (n, n * n))


R = pylops.MatrixMult(scipy.sparse.vstack([view(angle) for angle in np.radians(degrees)]))

# %%
# The variance of a datum is inversely proportional to its count, so each ray is weighted by the
# root of that count. The bound belongs to the prior, and the weight leaves it as it is.

roots = np.sqrt(counts).ravel()
misfit = pyproximal.L2(pylops.Diagonal(roots) @ R, roots * sinogram.ravel())
prior = TotalVariation((n, n), lower=0.0)

choice = prior.choose_weight(misfit)
print(f"the weight is {choice.weight:.3g}")

# %%
# With that weight, the problem is one sum. This solves it again, as you would for the next slice.

x = (choice.weight * prior + misfit).minimize().x
compare(phantom, {"back-projection": iradon(sinogram.T, degrees), "TV": x}, brightest=0.6)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
drawn = left.imshow(counts, cmap="gray", aspect="auto", extent=(0, n, 180, 0))
left.set(title="the counts", xlabel="detector bin", ylabel="angle, degrees")
figure.colorbar(drawn)
draw_trials(right, choice)
plt.show()
