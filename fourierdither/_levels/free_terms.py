"""The terms of the sky that no overlap can fix, since they change no difference between frames.

They are a constant for each island of overlapping frames, and a plane across the sky. Each stays
as the frames have it, unless the levels that were fitted show it to be the detector's.
"""

from __future__ import annotations

import numpy as np

from .joint_fit import SIGNIFICANT_SIGMAS, Array, Indices, means_by_row


def island_steps(medians: Array, islands: Indices, chip_terms: Array, relief: float) -> Array:
    """Return what to subtract from each frame, where chips never overlap and their biases wander.

    The step between two islands' medians is part scene, whose rms is ``relief``, and part the mean
    of their chips' biases, which scatter as ``chip_terms`` do. It is shared out by those variances.
    """
    bias_variance = np.var(chip_terms) / np.bincount(islands)[islands]
    share = bias_variance / np.maximum(bias_variance + relief**2, np.finfo(float).tiny)
    return np.asarray(share * (means_by_row(medians, islands) - medians.mean()))


def false_slope(medians: Array, levels: Array, centres: Array, islands: Indices) -> Array:
    """Return the slope of the matched sky that is due to a slope which all frames have.

    Such a slope makes a step in every overlap, and the levels that close those steps add up to a
    ramp. It is known by the frames' own medians, which lack it. ``medians`` are those after the
    ``levels`` were subtracted, and ``centres`` are in units of a frame's side.
    """
    medians, levels, x, y = (v - means_by_row(v, islands) for v in (medians, levels, *centres.T))
    arms, slope = np.column_stack([x, y]), np.zeros(2)
    spreads, axes = np.linalg.eigh(arms.T @ arms / len(arms))
    # Two panels side by side have a variance of 1/4, and any step between them is a ramp.
    axes = axes[:, spreads > 1 / 4]
    arms = arms @ axes
    sizes = np.sum(arms**2, axis=0)
    of_sky, of_levels = medians @ arms / sizes, -levels @ arms / sizes
    freedom = max(len(arms) - islands.max() - 1 - len(sizes), 1)
    errors = np.sqrt(np.sum((levels + arms @ of_levels) ** 2) / freedom / sizes)
    for axis, sky, level, error in zip(axes.T, of_sky, of_levels, errors, strict=True):
        doubt = SIGNIFICANT_SIGMAS * error
        if np.sign(sky) * level > doubt:
            slope += axis * (level if abs(level) + doubt < abs(sky) else sky)
    return slope
