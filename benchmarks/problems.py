"""Data, and references that are checked without the package's own certificate."""

import math
from typing import Any

import numpy as np

from pyproximal_composite import CompositeProx


def photograph(name: str = "camera", size: int = 512, noise: float = 0.1) -> np.ndarray:
    """One of scikit-image's pictures, thinned or mirrored to `size`, with Gaussian noise."""
    from skimage import color, data

    image = getattr(data, name)()
    image = color.rgb2gray(image) if image.ndim == 3 else image / 255
    thin = max(512 // size, 1)
    image = np.pad(image[::thin, ::thin], (0, max(size - 512, 0)), "symmetric")
    return image + noise * np.random.default_rng(0).standard_normal(image.shape)


def volume(size: int, dtype: str = "float32") -> np.ndarray:
    """Random blocks, eight to a side, with noise 0.1."""
    rng = np.random.default_rng(0)
    y = 0.1 * rng.standard_normal((size,) * 3, dtype)
    y.reshape((8, size // 8) * 3)[:] += rng.random((8, 1) * 3, dtype)
    return y


def checked_reference(f: Any, C: Any, y: np.ndarray, accuracy: float) -> np.ndarray:
    """The prox of a norm `f`, within ``accuracy * norm(y)``.

    The package proposes a dual point. PyLops and PyProximal alone then make it feasible, and
    compute its primal point and the duality gap that bounds the error.
    """
    limit = accuracy * np.linalg.norm(y)
    dual = CompositeProx(f, C, rtol=0, atol=0.95 * limit).solve(y, 1.0).dual
    dual = f.proxdual(dual, 1.0)
    x = y.ravel() - C.rmatvec(dual)
    c = C.matvec(x)
    bound = math.sqrt(abs(f(c) - dual @ c))
    if bound > limit:
        raise RuntimeError(f"the reference is only good to {bound:.1e}, not {limit:.1e}")
    return x
