"""Problems from real scans, which are no part of the repository.

``ct/tooth.h5`` is the sinogram of a tooth from ``tomopy/tomopy``. ``mri/cartesian_ksp.npy`` is the
k-space of eight coils from ``mikgroup/sigpy-mri-tutorial``, and ``mri/coil_maps.npy`` is what
SigPy's ``EspiritCalib`` makes of it.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pylops
from scipy import fft

from .problem import Problem
from .reconstructions import radon

#: The pixel of the detector on which the axis of rotation falls.
_AXIS = 295.5


def _scan(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the counts of one slice and those without the tooth, less the dark, and the angles."""
    import h5py

    with h5py.File(folder / "ct" / "tooth.h5") as file:
        scan = {name: file["exchange"][name][()] for name in ("data", "data_white", "data_dark")}
        angles = np.radians(file["exchange/theta"][()])
    white, dark = (
        scan[name][:, 0].mean(axis=0, dtype=float) for name in ("data_white", "data_dark")
    )
    return scan["data"][:, 0] - dark, white - dark, angles


def _binned(values: np.ndarray, binning: int) -> np.ndarray:
    return values.reshape(*values.shape[:-1], -1, binning).mean(axis=-1)


def _projector(side: int, angles: np.ndarray, binning: int) -> Any:
    return radon(side, angles, side, (_AXIS + 0.5) / binning - 0.5)


def sinogram(folder: Path, binning: int = 5, weight: float = 1e-3) -> Problem:
    counts, blank, angles = _scan(folder)
    data = _binned(-np.log(counts / blank), binning)
    side = data.shape[1]
    A = _projector(side, angles, binning)
    return Problem(A, data.ravel(), (side, side), weight, lower=0.0)


def raw_counts(folder: Path, binning: int = 5) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return the projector, and for each ray the counts with and without the tooth."""
    counts, blank, angles = _scan(folder)
    counts = _binned(counts, binning)
    blank = np.tile(_binned(blank, binning), len(angles))
    return _projector(counts.shape[1], angles, binning), counts.ravel(), blank


def coils(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the centred k-space, which is zero where it was not sampled, and the coils' maps."""
    return np.load(folder / "mri" / "cartesian_ksp.npy"), np.load(folder / "mri" / "coil_maps.npy")


def _sense(maps: np.ndarray, kept: np.ndarray) -> Any:
    conjugates = maps.conj()

    def forward(x: np.ndarray) -> np.ndarray:
        spectra = fft.fft2(maps * x.reshape(kept.shape), norm="ortho", overwrite_x=True)
        return spectra.reshape(len(maps), -1)[:, places].ravel()

    def adjoint(v: np.ndarray) -> np.ndarray:
        spectra = np.zeros((len(maps), kept.size), np.result_type(maps, v))
        spectra[:, places] = v.reshape(len(maps), -1)
        pictures = fft.ifft2(spectra.reshape(maps.shape), norm="ortho", overwrite_x=True)
        return (conjugates * pictures).sum(axis=0).ravel()

    places = np.flatnonzero(kept)
    shape = len(maps) * places.size, kept.size
    return pylops.FunctionOperator(forward, adjoint, *shape, dtype=maps.dtype.name)


def k_space(folder: Path, periodic: bool, weight: float = 5e-3) -> Problem:
    """Return the problem in the data's own single precision, under anisotropic TV.

    Outside the maps the data say nothing and the minimiser is not unique, so errors leave that out.
    """
    centred, maps = coils(folder)
    kept = fft.ifftshift(centred.any(axis=0))
    # Centring the picture is a phase in k-space. The data take it, so that no product has to.
    centre = np.zeros(kept.shape, np.float32)
    centre[kept.shape[0] // 2, kept.shape[1] // 2] = 1
    data = (fft.ifftshift(centred, axes=(1, 2)) * fft.fft2(centre))[:, kept].ravel()
    options = {"isotropic": False, "periodic": periodic, "seen": maps.any(axis=0)}
    return Problem(_sense(maps, kept), data, kept.shape, weight, **options)
