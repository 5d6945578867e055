"""Telling stars from other sources, by their sizes.

A source's size in a frame is the variance of its core: size = frame's + source's own. Stars have
none of their own, so they are the narrowest of the clumps that the sizes form. This is the stellar
locus, on which PSFEx (Bertin 2011) picks its stars too.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .statistics import Array, Indices, group_medians, rows_of_groups

# The stars of one frame agree in size to about this share, beyond their noise.
_CLUMP = 0.1
# A narrower clump is taken for the stars if it has this share of the richest one's members.
_LEAST_SHARE = 0.2
# A source is on the locus if its size is within this share of the stars'.
LOCUS_WIDTH = 0.25
# So many sources of one size are stars, whatever the other frames show.
SURE_CLUMP = 3
# The size of a star at some place is that of so many stars around it.
_NEIGHBOURS = 7
# Clumps are sought among this many of the best measured sources.
_MOST_SOURCES = 200


def on_locus(
    source: Indices, frame: Indices, places: Array, size: Array, variance: Array
) -> NDArray[np.bool_]:
    """Return which rows of sizes are those of stars. Sources and frames are numbered from 0."""
    sources, frames = source.max() + 1, frame.max() + 1
    by_frame = rows_of_groups(frame)
    level, members = np.array([_narrowest_clump(size[k], variance[k]) for k in by_frame]).T
    # A frame with few sources may have no star, so it is first taken to be like the others.
    is_sure = members >= SURE_CLUMP
    level[~is_sure] = np.median(level[is_sure] if is_sure.any() else level)
    for _ in range(2):
        own = group_medians(source, size - level[frame], sources)
        level = group_medians(frame, size - own[source], frames)
    level = np.maximum(level, size.min())
    relative = np.maximum(group_medians(source, size / level[frame], sources), _CLUMP)
    errors = 1 / np.bincount(source, level[frame] ** 2 / variance)
    centre, _ = _narrowest_clump(relative, errors)
    # A source too faint to be told from a galaxy is not given the benefit of the doubt.
    is_star = np.abs(relative - centre) < LOCUS_WIDTH * centre
    is_star[np.argmin(np.abs(relative - centre))] = True
    # Over a wide field the PSF changes, so the locus is followed from star to star. The
    # narrower neighbours count, or it would creep up into the galaxies.
    places = places[np.unique(source, return_index=True)[1]]
    for _ in range(3 if np.count_nonzero(is_star) > 2 * _NEIGHBOURS else 0):
        nearest = KDTree(places[is_star]).query(places, _NEIGHBOURS)[1]
        local = np.sort(relative[is_star][nearest], axis=1)[:, _NEIGHBOURS // 3]
        is_star |= np.abs(relative - local) < LOCUS_WIDTH * local
    return np.asarray(is_star[source])


def _narrowest_clump(size: Array, variance: Array) -> tuple[float, float]:
    """Return its size, and about how many well measured sources it has."""
    best = np.argsort(variance / size**2, kind="stable")[:_MOST_SOURCES]
    logs, widths = np.log(size[best]), _CLUMP**2 + variance[best] / size[best] ** 2
    # Faint sources are many, and mostly galaxies, so their votes fall off quickly.
    votes = (_CLUMP**2 / widths) ** 2
    kernel = votes * np.exp(-((logs[:, None] - logs) ** 2) / (2 * widths))
    support = kernel.sum(axis=1)
    centre = logs[support >= _LEAST_SHARE * support.max()].min()
    for _ in range(8):  # from the clump's narrow edge to its middle
        weights = votes * np.exp(-((centre - logs) ** 2) / (2 * widths))
        centre = weights @ logs / weights.sum()
    return float(np.exp(centre)), float(weights.sum())
