"""The data."""

import numpy as np


def photograph(name: str = "camera", size: int = 512, noise: float = 0.1) -> np.ndarray:
    """One of scikit-image's pictures, resampled to `size`, with Gaussian noise."""
    from skimage import color, data, transform

    image = getattr(data, name)()
    image = color.rgb2gray(image) if image.ndim == 3 else image / 255
    image = transform.resize(image, (size, size), anti_aliasing=False)
    return image + noise * np.random.default_rng(0).standard_normal(image.shape)


def volume(size: int, dtype: str = "float32") -> np.ndarray:
    """Random blocks, eight to a side, with noise 0.1."""
    rng = np.random.default_rng(0)
    y, blocks = 0.1 * rng.standard_normal((size,) * 3, dtype), np.arange(size) * 8 // size
    y += rng.random((8, 8, 8), dtype)[np.ix_(blocks, blocks, blocks)]
    return y


def wave(n: int) -> np.ndarray:
    s = np.linspace(0, 1, n)
    return np.sin(12 * s) + 3 * np.abs(s - 0.4) + 0.2 * np.random.default_rng(0).standard_normal(n)
