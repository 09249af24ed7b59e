"""The figure that the restorations share: the truth, the data and each result."""

import matplotlib.pyplot as plt
import numpy as np
from skimage.metrics import peak_signal_noise_ratio as psnr


def compare(truth, pictures, window=np.s_[:], brightest=1.0):
    """Draw `truth` beside `pictures`, each with its PSNR. `window` is the part that is drawn."""
    pictures = {"truth": truth} | {k: np.reshape(v, truth.shape) for k, v in pictures.items()}
    size = (2.9 * len(pictures), 3.3)
    figure, panels = plt.subplots(1, len(pictures), figsize=size, layout="constrained")
    for axes, (name, picture) in zip(panels, pictures.items(), strict=True):
        if name != "truth":
            name = f"{name}: {psnr(truth, picture, data_range=1):.1f} dB"
            print(name)
        axes.imshow(np.clip(picture[window], 0, 1), cmap="gray", vmin=0, vmax=brightest)
        axes.set_title(name)
        axes.set_axis_off()
    return figure
