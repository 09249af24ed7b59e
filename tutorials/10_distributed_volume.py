r"""
A distributed volume
====================

We denoise a volume that no rank holds whole, with

.. math:: \min_{0 \le x \le 1} \; \frac{1}{2} \|x - y\|^2 + \sigma\, \mathrm{TV}(x).

The volume is synthetic. The gallery does not run this script; start it with::

    mpiexec -n 2 python tutorials/10_distributed_volume.py

It saves this slice as ``volume.png``. :doc:`../large_problems` has the rules for distributed
arrays.

.. image:: /volume.png
   :alt: A slice of the true, the noisy and the denoised volume
"""

# sphinx_gallery_thumbnail_path = "volume.png"

import numpy as np
import pylops_mpi
import pyproximal
from panels import compare
from pylops_mpi.proximal import MPIL21

from pyproximal_composite import SumCompositeProx

dims = (128, 128, 128)

# %%
# Each rank makes its own slab, a run of planes along the first axis.

clean = pylops_mpi.DistributedArray(dims, dtype="float32")
first = sum(shape[0] for shape in clean.local_shapes[: clean.rank])
i, j, k = np.ogrid[first : first + clean.local_shape[0], : dims[1], : dims[2]]
clean[:] = 0.6 * ((j - 64) ** 2 + (k - 64) ** 2 < (30 + i / 4) ** 2) + 0.4 * (j + k + i > 150)

noisy = clean.copy()
noisy[:] += 0.2 * np.random.default_rng(clean.rank).standard_normal(clean.local_shape, "float32")

# %%
# The class and the options are those of a serial run. Every rank gets the same status and the
# same bound, which holds for the whole volume.

G = pylops_mpi.MPIGradient(dims, kind="forward", dtype="float32")
P = SumCompositeProx(pyproximal.Box(0.0, 1.0), MPIL21(3, 0.15), G)
denoised = P.prox(noisy, 1.0)

# Norms are collective, so every rank computes them.
errors = [(x - clean).ravel().norm() / np.sqrt(np.prod(dims)) for x in (noisy, denoised)]

if clean.rank == 0:
    print(P.result)
    print(f"RMS error {errors[0]:.3f} before, {errors[1]:.3f} after, on {clean.size} ranks")
    planes = {"data": noisy.local_array[-1], "denoised": denoised.local_array[-1]}
    compare(clean.local_array[-1], planes).savefig("volume.png")
