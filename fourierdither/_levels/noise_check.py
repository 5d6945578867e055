"""Whether the errors that frames state are their scatter.

The scatter is that of blank windows of sky. It counts as noise only if the windows also differ
between frames by as much as it predicts, which the fine structure of a scene does not.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._stars.statistics import group_medians
from .joint_fit import Array, fit_jointly, indicators
from .sky_samples import lattice_spacing, sample_skies

# Scatter over stated error is ordinary within these limits: pipelines leave out some small terms,
# and count flat-field errors that do not show between neighbours.
_ORDINARY = (0.65, 1.3)
_PLACES = 500
# So many of them, and this share, must be blank sky.
_LEAST_PLACES, _LEAST_BLANK = 8, 0.1
# Windows of pure noise differ between frames by 1 in units of their error. Structure that the
# frames share, as in a crowded field or a simulation without noise, cancels to well below this.
_LEAST_DISAGREEMENT = 0.75


def misstated_errors(frames: Sequence[Frame], area: Box | None, runner: Runner) -> Array:
    """Return each placed frame's scatter over its stated error if that is far from 1, or NaN."""
    stated = np.array([frame.noise_variance or np.nan for frame in frames])
    rough = np.sqrt([frame.measured_variance * frame.scale**2 for frame in frames] / stated)
    if not _is_odd(rough).any():
        return np.full(len(frames), np.nan)
    bare = [replace(frame, typical_variance=0.0) for frame in frames]
    samples = sample_skies(bare, area, lattice_spacing(bare, area, _PLACES), runner, clipped=True)
    pairs, count = samples.pairs, len(frames)
    if not len(pairs):
        return np.full(count, np.nan)
    disagreement = fit_jointly(pairs, indicators(samples.frame, count), count).scatter
    # The wings of stars would pass for noise.
    blank = np.isfinite(samples.scatter)
    ratios = np.sqrt(group_medians(samples.frame[blank], samples.scatter[blank], count) / stated)
    is_noise = disagreement > _LEAST_DISAGREEMENT
    places, blanks = (np.bincount(samples.frame, rows, count) for rows in (None, blank))
    is_noise &= blanks >= np.maximum(_LEAST_PLACES, _LEAST_BLANK * places)
    # Noise that neighbours share, as after resampling, shows in windows and not between pixels.
    odd = _is_odd(ratios) & _is_odd(ratios * np.maximum(disagreement, 1))
    return np.where(is_noise & odd & _is_odd(rough), ratios, np.nan)


def _is_odd(ratios: Array) -> NDArray[np.bool_]:
    return (ratios < _ORDINARY[0]) | (ratios > _ORDINARY[1])
