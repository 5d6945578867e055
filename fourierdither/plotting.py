"""Pictures that show whether a combination went well.

`plot_summary` makes the whole sheet. Each other function draws one of its panels on ``ax``, or
on a new pyplot figure, and returns the axes. Masked pixels are red, and what lies outside the
frames of a mosaic is pale blue.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.nddata import NDData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ._analysis import drawing, stretches
from ._analysis.masked_image import MaskedImage
from ._combiners import views
from ._combiners.base import Workings
from ._combiners.mosaic import MosaicCombiner

if TYPE_CHECKING:
    from ._combiners.fourier import FourierCombiner
    from ._elimination.pattern import DitherPattern

__all__ = [
    "plot_frame",
    "plot_frame_spectrum",
    "plot_noise",
    "plot_outliers",
    "plot_phases",
    "plot_spectrum",
    "plot_summary",
    "plot_superimage",
]


def plot_summary(
    combiner: FourierCombiner | MosaicCombiner, superimage: NDData, figure: Figure | None = None
) -> Figure:
    """Draw every panel on one sheet.

    A mosaic has its exposure and its leakage in place of the frame's spectrum and the phases.

    Parameters
    ----------
    combiner : `~fourierdither.FourierCombiner` or `~fourierdither.MosaicCombiner`
        The combiner that made the superimage.
    superimage : `~astropy.nddata.CCDData`
        Its result.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw on, such as ``plt.figure()`` for a window. The default is a new
        one, which needs no display, shows in a notebook, and is not kept by pyplot.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    figure = drawing.Sheet() if figure is None else figure
    figure.set_size_inches(16, 12)
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.08)
    axes = figure.subplots(3, 3)
    for row, zoom in enumerate((False, True)):
        plot_frame(combiner, superimage, axes[row, 0], zoom=zoom)
        plot_superimage(superimage, axes[row, 1], zoom=zoom)
    plot_noise(superimage, axes[0, 2])
    plot_outliers(combiner, axes[1, 2])
    plot_spectrum(superimage, axes[2, 1])
    if isinstance(combiner, MosaicCombiner):
        _plot_map(axes[2, 0], combiner.exposure_map(), "Exposure", "seconds")
        _plot_map(axes[2, 2], combiner.leakage_map(), "Leakage", "aliasing left; 0 is none")
    else:
        plot_frame_spectrum(combiner, axes[2, 0])
        plot_phases(combiner.pattern, axes[2, 2])
    return figure


def plot_frame(
    combiner: FourierCombiner | MosaicCombiner,
    superimage: NDData,
    ax: Axes | None = None,
    *,
    zoom: bool = False,
) -> Axes:
    """Show the reference frame: over the region of a superimage, or whole for a mosaic.

    Parameters
    ----------
    combiner : `~fourierdither.FourierCombiner` or `~fourierdither.MosaicCombiner`
        The combiner that holds the frame.
    superimage : `~astropy.nddata.CCDData`
        Its result, which gives the unit and the brightest source.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.
    zoom : bool
        Show only the brightest source.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax = _axes(ax)
    view = views.of_frame(combiner, superimage, zoom=zoom)
    _draw_view(ax, view, _label("value per input pixel", superimage), zoom)
    return ax


def plot_superimage(superimage: NDData, ax: Axes | None = None, *, zoom: bool = False) -> Axes:
    """Show a superimage or a mosaic.

    Parameters
    ----------
    superimage : `~astropy.nddata.CCDData`
        The image.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.
    zoom : bool
        Show only the brightest source.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax = _axes(ax)
    _draw_view(ax, views.of_result(superimage, zoom=zoom), _label("value", superimage), zoom)
    return ax


def plot_noise(superimage: NDData, ax: Axes | None = None) -> Axes:
    """Show the standard deviation of a superimage's pixels, if it has uncertainties.

    Parameters
    ----------
    superimage : `~astropy.nddata.CCDData`
        The image.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax = _axes(ax)
    ax.set_title("Noise")
    planes = MaskedImage.of(superimage)
    if planes.variance is None:
        return _say(ax, "The frames have no uncertainties.")
    sigma = np.sqrt(np.where(planes.bad, np.nan, np.maximum(planes.variance, 0)))
    label, kind = _label("standard deviation", superimage), views.kind(superimage)
    drawing.draw_image(ax, sigma, label, grid=kind, stretch=stretches.linear, colours="viridis")
    return ax


def plot_outliers(combiner: FourierCombiner | MosaicCombiner, ax: Axes | None = None) -> Axes:
    """Show where each frame's rejected pixels lie on the detector.

    Rejections that gather on sources mean wrong offsets or a changing PSF, not cosmic rays.

    Parameters
    ----------
    combiner : `~fourierdither.FourierCombiner` or `~fourierdither.MosaicCombiner`
        The combiner, after ``reject_outliers()``.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax = _axes(ax)
    outliers = combiner.outliers
    count = sum(np.count_nonzero(flags) for flags in outliers if flags is not None)
    ax.set_title(f"Rejected pixels: {count:,}")
    if not count:
        return _say(ax, "No pixel was rejected.")
    drawing.draw_points(ax, outliers)
    return ax


def plot_frame_spectrum(combiner: FourierCombiner, ax: Axes | None = None) -> Axes:
    """Show the power spectrum of the reference frame on the superimage's grid.

    The frame's own spectrum repeats about each whole frequency. Those copies, the satellites,
    are circled.

    Parameters
    ----------
    combiner : `~fourierdither.FourierCombiner`
        The combiner that holds the frame.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax = _axes(ax)
    subsample, frame = combiner.pattern.subsample, Workings.of(combiner).reference_cutout()
    power = np.tile(drawing.central_power(frame, (1, 1)), subsample)
    drawing.draw_power(ax, power, subsample, satellites=True)
    ax.set_title("Power of one frame; satellites circled", pad=10)
    return ax


def plot_spectrum(superimage: NDData, ax: Axes | None = None) -> Axes:
    """Show a superimage's power spectrum, with circles where the satellites were.

    Power left in the circles means wrong offsets, cosmic rays or a changing PSF. Power that
    runs from the centre to the border means that K is too small.

    Parameters
    ----------
    superimage : `~astropy.nddata.CCDData`
        The image. Of a large one, the central 768 input pixels are used.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax = _axes(ax)
    sampling = views.sampling(superimage)
    power = drawing.central_power(views.masked(superimage), sampling)
    drawing.draw_power(ax, power, sampling, satellites=views.on_detector_grid(superimage))
    ax.set_title(f"Power of the {views.kind(superimage)}", pad=10)
    return ax


def plot_phases(pattern: DitherPattern, ax: Axes | None = None) -> Axes:
    """Show where within a pixel each frame samples the sky, beside an exact interlace.

    Parameters
    ----------
    pattern : `~fourierdither.DitherPattern`
        The dithers, such as ``combiner.pattern``.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    ax = _axes(ax)
    drawing.draw_phases(ax, pattern.offsets, pattern.subsample)
    ax.set_title(f"Sub-pixel phases; noise amplification {pattern.noise_amplification:.2f}")
    return ax


def _draw_view(ax: Axes, view: views.View, label: str, zoom: bool) -> None:
    stretch = stretches.for_one_source if zoom else stretches.for_faint_sources
    place: dict[str, Any] = {"grid": view.grid, "origin": view.origin, "pixel": view.pixel}
    drawing.draw_image(ax, view.values, label, stretch=stretch, **place)
    ax.set_title(view.title + (": a bright source" if zoom else ""))


def _plot_map(ax: Axes, values: NDArray[Any], title: str, label: str) -> None:
    stretch = partial(stretches.linear, from_zero=True)
    drawing.draw_image(ax, values, label, grid="mosaic", stretch=stretch, colours="viridis")
    ax.set_title(title)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def _say(ax: Axes, text: str) -> Axes:
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[], box_aspect=1)
    return ax


def _label(quantity: str, image: NDData) -> str:
    return f"{quantity} ({image.unit})" if str(image.unit or "") else quantity
