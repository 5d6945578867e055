"""How pixel values are turned into shades."""

from __future__ import annotations

import numpy as np
from matplotlib.colors import FuncNorm, Normalize
from numpy.typing import NDArray

# In units of the sky's noise. The sky is then dark grey, and a galaxy at 3 sigma plainly lighter.
_BLACK, _KNEE = -2.0, 2.0
_LEAST_WHITE, _MOST_WHITE = 30.0, 200.0
_WHITE_PERCENTILE = 99.9  # cosmic rays and the cores of bright stars lie above it
_PEAK_KNEE = 0.01  # of a source's peak, about the height of its first ring


def for_faint_sources(values: NDArray[np.floating]) -> Normalize:
    """Return an asinh stretch that the sky's noise sets, and in which bright pixels burn out."""
    finite = _finite(values)
    sky, noise = _sky_and_noise(finite)
    if not noise:
        return for_one_source(values)
    height = (np.percentile(finite, _WHITE_PERCENTILE) - sky) / noise
    white = float(np.clip(height, _LEAST_WHITE, _MOST_WHITE))
    return _asinh(sky, _KNEE * noise, sky + _BLACK * noise, sky + white * noise)


def for_one_source(values: NDArray[np.floating]) -> Normalize:
    """Return an asinh stretch that reaches the highest pixel, and shows rings and troughs."""
    finite = _finite(values)
    if finite.min() == finite.max():
        return linear(values)
    sky, noise = _sky_and_noise(finite)
    knee = max(_KNEE * noise, _PEAK_KNEE * float(np.ptp(finite)))
    return _asinh(sky, knee, sky - knee, max(float(finite.max()), sky + knee))


def linear(values: NDArray[np.floating], *, from_zero: bool = False) -> Normalize:
    """Return a plain stretch over all but the most extreme values."""
    low, high = np.percentile(_finite(values), [0.5, 99.5])
    low = 0.0 if from_zero else low
    spare = 0.0 if high > low else (abs(high) or 1.0) / 2
    return Normalize(low if from_zero else low - spare, high + spare)


def round_ticks(norm: Normalize) -> list[float]:
    """Return ticks about evenly spread along a stretch, with no more digits than they need."""
    places = np.linspace(0.1, 0.9, 5)
    ticks, slack = norm.inverse(places), norm.inverse(places + 0.1) - norm.inverse(places - 0.1)
    steps = 10 ** np.floor(np.log10(slack / 2))
    return list(np.round(ticks / steps) * steps + 0.0)


def _finite(values: NDArray[np.floating]) -> NDArray[np.float64]:
    finite = values[np.isfinite(values)].astype(float)
    return finite if finite.size else np.zeros(1)


def _sky_and_noise(finite: NDArray[np.float64]) -> tuple[float, float]:
    """Sources lie above the sky, so its noise is taken from the lower half of the values."""
    low, sky = np.percentile(finite, [15.9, 50])
    return float(sky), float(sky - low)


def _asinh(sky: float, knee: float, black: float, white: float) -> Normalize:
    stretch = (lambda v: np.arcsinh((v - sky) / knee), lambda v: np.sinh(v) * knee + sky)
    return FuncNorm(stretch, black, white)
