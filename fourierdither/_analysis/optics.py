"""The frequencies that a telescope and its pixels pass."""

import numpy as np
from numpy.typing import NDArray


def transfer_function(
    fy: NDArray[np.float64], fx: NDArray[np.float64], cutoff: float, obscuration: float
) -> NDArray[np.float64]:
    """Return the response of an annular aperture on square pixels, on the grid ``fy`` by ``fx``."""
    optics = aperture_response(np.hypot(fy[:, None], fx), cutoff, obscuration)
    return optics * np.sinc(fy)[:, None] * np.sinc(fx)


def aperture_response(
    frequency: NDArray[np.float64], cutoff: float, obscuration: float
) -> NDArray[np.float64]:
    """Return the share of its area that an annular aperture has in common with a shifted copy."""
    shift = 2 * frequency / cutoff
    shared = (
        _lens(1, 1, shift)
        - 2 * _lens(1, obscuration, shift)
        + _lens(obscuration, obscuration, shift)
    )
    return shared / (np.pi * (1 - obscuration**2))


def _lens(big: float, small: float, distance: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the area common to two discs of these radii."""
    distance = np.maximum(distance, 1e-12)
    area = np.zeros_like(distance)
    for radius, other in ((big, small), (small, big)):
        cosine = (distance**2 + (radius**2 - other**2)) / (2 * distance * radius)
        angle = np.arccos(np.clip(cosine, -1, 1))
        area += radius**2 * (angle - np.sin(2 * angle) / 2)
    return area
