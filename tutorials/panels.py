"""The figures that the restorations share: each result beside the truth, and the weights tried."""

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


def draw_trials(axes, choice):
    """Draw the score of each weight that ``choose_weight`` tried, and mark its choice."""
    axes.semilogx(choice.weights, choice.scores, "o-", label="trials")
    axes.axvline(choice.weight, color="k", linestyle="--", label=f"chosen, {choice.weight:.3g}")
    axes.set(title="the choice of the weight", xlabel="weight", ylabel="score")
    ends = choice.weights[[0, -1]]
    axes.set_xticks(ends, [f"{weight:.3g}" for weight in ends])
    axes.set_xticks([], minor=True)
    axes.legend()
