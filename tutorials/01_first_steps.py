r"""
First steps: denoising a photograph
===================================

Total-variation denoising is one prox:

.. math:: \min_x \; \frac{1}{2} \|x - y\|^2 + \sigma \|Gx\|_{2,1},

where :math:`G` is the gradient. The photographs come with scikit-image: "camera" (CC0, Lav
Varshney) and "astronaut" (NASA, public domain).
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from skimage import data
from skimage.metrics import peak_signal_noise_ratio as psnr

from pyproximal_composite import CompositeProx

rng = np.random.default_rng(0)
clean = data.camera() / 255
noisy = clean + 0.1 * rng.standard_normal(clean.shape)

# %%
# Ask for ``kind="forward"``. PyLops' default, the centred difference, cannot see a checkerboard
# and so leaves it in the picture.

G = pylops.Gradient(noisy.shape, kind="forward")
tv = CompositeProx(pyproximal.L21(ndim=2, sigma=0.1), G)
denoised = tv.prox(noisy, 1.0)
print(tv.result)

# %%
# Reading the certificate
# -----------------------
# ``error_bound`` is a proved bound on the distance to the exact prox. A much tighter solve
# shows that the true error is smaller still, and how far the default of
# :class:`pyproximal.TV` is from the same answer.

tight = CompositeProx(pyproximal.L21(2, 0.1), G, rtol=5e-4).prox(noisy, 1.0)
rough = pyproximal.TV(noisy.shape, 0.1).prox(noisy.ravel(), 1.0).reshape(noisy.shape)
print(f"proved bound:            {tv.result.error_bound:.3f}")
print(f"error of CompositeProx:  {np.linalg.norm(denoised - tight):.3f}")
print(f"error of pyproximal.TV:  {np.linalg.norm(rough - tight):.3f}")


def show(reference, pictures):
    _, panels = plt.subplots(1, len(pictures), figsize=(10, 3.7), layout="constrained")
    for axes, (name, picture) in zip(panels, pictures.items(), strict=True):
        axes.imshow(np.clip(picture[30:286, 130:386], 0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set_title(f"{name}: {psnr(reference, picture, data_range=1):.1f} dB")
        axes.set_axis_off()


show(clean, {"noisy": noisy, "pyproximal.TV": rough, "CompositeProx": denoised})

# %%
# Colour
# ------
# Put the channels first and differentiate along the other two axes. ``L21(6)`` takes one norm
# over both directions and all three channels, so the channels share their edges. ``L21(2)``
# treats each alone, and leaves coloured blotches.

colour = data.astronaut() / 255
speckled = colour + 0.15 * rng.standard_normal(colour.shape)
y = speckled.transpose(2, 0, 1)
D = pylops.VStack([pylops.FirstDerivative(y.shape, axis, kind="forward") for axis in (1, 2)])

apart = CompositeProx(pyproximal.L21(2, 0.12), D).prox(y, 1.0).transpose(1, 2, 0)
coupled = CompositeProx(pyproximal.L21(6, 0.22), D).prox(y, 1.0).transpose(1, 2, 0)
print(f"PSNR with coupled channels: {psnr(colour, coupled, data_range=1):.2f} dB")

show(colour, {"noisy": speckled, "channels apart": apart, "channels coupled": coupled})
plt.show()
