r"""
A colour photograph with missing pixels
=======================================

The masked entries of a masked array have no weight, so the prox fills them in while it denoises
the rest. We compare total variation (TV) with total generalized variation (TGV). The photograph is
scikit-image's "astronaut" (NASA, public domain).
"""

import matplotlib.pyplot as plt
import numpy as np
from panels import compare
from skimage.data import astronaut

from pyproximal_composite import TotalGeneralizedVariation, TotalVariation

rng = np.random.default_rng(0)
clean = astronaut()[55:195, 155:295] / 255
missing = rng.random(clean.shape[:2]) < 0.3
missing[:, 40:43] = missing[100:103] = True

noisy = clean + 0.08 * rng.standard_normal(clean.shape)
noisy[missing] = np.nan
y = np.ma.masked_invalid(noisy)

# %%
# TV favours flat patches, so it turns the shading of a face into steps. TGV favours even slopes,
# and keeps the edges too.

tv = TotalVariation(y.shape, 0.1, channel_axis=-1)
tgv = TotalGeneralizedVariation(y.shape, 0.1, 0.1, channel_axis=-1)
compare(clean, {"data": y.filled(0), "TV": tv.prox(y, 1.0), "TGV": tgv.prox(y, 1.0)})

# %%
# The error bound speaks of the pixels that have data. TGV with missing pixels has no bound, so its
# solve ends on an estimate. ``explain`` says so beforehand.

print(tv.result)
print(tgv.explain(y, 1.0).splitlines()[-1])
plt.show()
