"""Lauer (1999) transcribed, slowly and with none of the package's code, to check both methods."""

import numpy as np


def coefficients(offsets, subsample, weights, region):
    """Return the c_n of one region (row, column) of the frequency plane; ``weights`` is W^T W."""
    ky, kx = subsample
    # The satellites that overlap a region are those of the other regions, moved onto it.
    orders = [(row - region[0], column - region[1]) for row in range(ky) for column in range(kx)]
    phi = np.array(
        [[np.exp(-2j * np.pi * (mx * dx + my * dy)) for my, mx in orders] for dx, dy in offsets]
    ) / (kx * ky)
    solution = np.linalg.inv(phi.conj().T @ weights @ phi) @ phi.conj().T @ weights
    return solution[orders.index((0, 0))]


def superimage(arrays, offsets, subsample=2, weights=None):
    """Return the superimage of equal, periodic frames, without any division for flux."""
    ky, kx = subsample = np.broadcast_to(subsample, 2)
    weights = np.ones(len(arrays)) if weights is None else np.array(weights)
    weights = np.diag(weights) if weights.ndim == 1 else weights
    ny, nx = arrays[0].shape
    # In cycles per input pixel and ascending, so that each run of ny or nx is one region.
    v = np.fft.fftshift(np.fft.fftfreq(ky * ny, 1 / ky))[:, None]
    u = np.fft.fftshift(np.fft.fftfreq(kx * nx, 1 / kx))

    transforms = []
    for array, (dx, dy) in zip(arrays, offsets, strict=True):
        expanded = np.zeros((ky * ny, kx * nx))
        expanded[::ky, ::kx] = array
        to_the_sky = np.exp(2j * np.pi * (u * dx + v * dy))
        transforms.append(np.fft.fftshift(np.fft.fft2(expanded)) * to_the_sky)

    total = np.zeros((ky * ny, kx * nx), complex)
    for row, column in np.ndindex(ky, kx):
        part = np.s_[row * ny : (row + 1) * ny, column * nx : (column + 1) * nx]
        factors = coefficients(offsets, subsample, weights, (row, column))
        for factor, transform in zip(factors, transforms, strict=True):
            total[part] += factor * transform[part]
    return np.fft.ifft2(np.fft.ifftshift(total)).real
