"""Draw plain arrays on matplotlib axes, for `fourierdither.plotting` and the command line."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.nddata import block_reduce
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy import ndimage

from . import stretches
from .masked_image import MaskedImage
from .spectra import mean_spectrum

_MAX_SIDE = 1024  # more pixels than a panel can show only cost time
_MASK_COLOUR = "#d95f5f"
_OUTSIDE_COLOUR = (0.78, 0.84, 0.9, 1.0)  # no shade of a star
_MAX_LABELS = 20  # more frame numbers would hide the points
_MAX_POINTS = 50_000  # more marked pixels than this would only paint the panel over
_SPECTRUM_TILE = 48  # input pixels; enough frequencies to show a satellite's shape
_SPECTRUM_SIDE = 768  # input pixels about the centre that the spectrum is taken from
_SPECTRUM_RANGE = 1e-6  # a decade more than the paper's figure shows


class Sheet(Figure):
    """A figure that a notebook shows, although pyplot does not hold it."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png")
        return stream.getvalue()


def colour_bar(ax: Axes, mappable: ScalarMappable, label: str) -> Colorbar:
    """Put a colour bar as tall as the picture beside it."""
    return ax.figure.colorbar(mappable, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)


def reduced(values: NDArray[np.floating]) -> tuple[NDArray[np.floating], int]:
    """Return an image averaged in blocks to a size worth drawing, and the side of a block.

    NaN is left out of a block's mean.
    """
    step = min(-(-max(values.shape) // _MAX_SIDE), *values.shape)
    if step == 1:
        return values, 1
    good = np.isfinite(values)
    sums, counts = block_reduce(np.where(good, values, 0), step), block_reduce(good, step)
    return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0), step


def draw_image(
    ax: Axes,
    values: NDArray[np.floating],
    label: str,
    *,
    grid: str,
    stretch: Callable[[NDArray[np.floating]], Normalize],
    origin: tuple[float, float] = (0, 0),
    pixel: tuple[int, int] = (1, 1),
    colours: str = "gray",
) -> None:
    """Show an image whose first pixel is centred on ``origin`` (y, x); NaN shows as masked.

    Coordinates are the pixels of ``grid``, of which ``pixel`` (rows, columns) span one of these.
    What lies outside the frames of a mosaic is pale blue.
    """
    shown, step = reduced(values)
    bottom, left = np.subtract(origin, np.divide(pixel, 2))
    height, width = np.multiply(shown.shape, pixel) * step
    norm, empty = stretch(shown), ~np.isfinite(shown)
    place: dict[str, Any] = {
        "origin": "lower",
        "extent": (left, left + width, bottom, bottom + height),
    }
    picture = ax.imshow(
        shown, cmap=colormaps[colours].with_extremes(bad=_MASK_COLOUR), norm=norm, **place
    )
    if grid == "mosaic" and empty.any():
        outside = ~ndimage.binary_fill_holes(~empty)
        ax.imshow(np.multiply.outer(outside, _OUTSIDE_COLOUR), **place)
    ax.set(xlabel=f"x ({grid} pixels)", ylabel=f"y ({grid} pixels)")
    bar = colour_bar(ax, picture, label)
    bar.set_ticks(stretches.round_ticks(norm))
    bar.ax.yaxis.set_major_formatter("{x:g}")
    bar.minorticks_off()


def draw_points(ax: Axes, masks: list[NDArray[np.bool_] | None]) -> None:
    """Show the marked pixels of each frame, in a colour of its own."""
    found = [np.insert(np.argwhere(m), 0, n, axis=1) for n, m in enumerate(masks) if m is not None]
    frame, y, x = np.concatenate(found)[:: -(-sum(map(len, found)) // _MAX_POINTS)].T
    size = float(np.clip(10_000 / len(x), 0.5, 12))
    points = ax.scatter(x, y, s=size, c=frame, cmap="turbo", lw=0, rasterized=True)
    points.set_clim(-0.5, len(masks) - 0.5)
    ax.set(xlabel="x (input pixels)", ylabel="y (input pixels)")
    ny, nx = np.max([mask.shape for mask in masks if mask is not None], axis=0)
    ax.set(xlim=(-0.5, nx - 0.5), ylim=(-0.5, ny - 0.5), aspect="equal")
    colour_bar(ax, points, "frame").set_ticks(MaxNLocator(integer=True))


def draw_phases(ax: Axes, offsets: NDArray[np.floating], subsample: tuple[int, int]) -> None:
    """Show each frame's offset modulo one pixel, beside the interlace through the first."""
    ky, kx = subsample
    used = np.flatnonzero(np.isfinite(offsets).all(axis=1))
    # The reference's offset is zero. With the window moved by half a step, no ideal phase lies
    # on its edge, where small errors would scatter frames to both sides.
    start = -0.5 / np.array([kx, ky])
    reference = offsets[used[np.argmin(np.abs(offsets[used]).sum(axis=1))]]
    phases = (offsets[used] - reference - start) % 1 + start
    x, y = np.meshgrid(np.arange(kx) / kx, np.arange(ky) / ky)
    ax.scatter(x, y, marker="+", s=250, color="0.6")
    ax.scatter(phases[:, 0], phases[:, 1], s=30, color="C0")
    if len(used) <= _MAX_LABELS:
        _number_points(ax, phases, used)
    ax.set(xlim=(start[0], start[0] + 1), ylim=(start[1], start[1] + 1), aspect="equal")
    ax.set_xlabel(f"dx modulo 1 (input pixels)\n+ marks an exact {kx} x {ky} interlace")
    ax.set_ylabel("dy modulo 1 (input pixels)")
    ax.set_title("Sub-pixel phases")


def _number_points(ax: Axes, points: NDArray[np.floating], numbers: NDArray[np.intp]) -> None:
    """Label points, with one label for those that nearly coincide."""
    leaders = (np.abs(points[:, None] - points).max(axis=-1) < 0.04).argmax(axis=0)
    for leader in np.unique(leaders):
        text = ", ".join(map(str, numbers[leaders == leader]))
        right, top = points[leader] > 0.4  # there a label goes inwards, to stay in the panel
        ax.annotate(
            text,
            tuple(points[leader]),
            xytext=(-4 if right else 4, -4 if top else 4),
            textcoords="offset points",
            ha="right" if right else "left",
            va="top" if top else "bottom",
        )


def central_power(
    values: NDArray[np.floating], sampling: tuple[float, float]
) -> NDArray[np.float64]:
    """Return the power spectrum of an image's middle, given its pixels per input pixel."""
    sides = np.minimum(values.shape, np.multiply(sampling, _SPECTRUM_SIDE).astype(int))
    corner = (values.shape - sides) // 2
    middle = values[tuple(map(slice, corner, corner + sides))]
    ny, nx = np.clip(np.multiply(sampling, _SPECTRUM_TILE).astype(int), 1, sides)
    power = mean_spectrum(MaskedImage(middle, None, ~np.isfinite(middle)), (int(ny), int(nx))).power
    power[0, 0] = power[:2, :2].max()  # taking out the sky leaves a hole there
    return power


def draw_power(
    ax: Axes, power: NDArray[np.floating], sampling: tuple[float, float], *, satellites: bool
) -> None:
    """Show a spectrum that is in FFT order, of an image with these pixels per input pixel."""
    # The spectrum is periodic: one more row and column on each side fill the panel to its border.
    shown = np.pad(np.fft.fftshift(power / (power.max() or 1)), 1, mode="wrap")
    step = np.divide(sampling, power.shape)
    bottom, left = -(np.array(power.shape) // 2 + 1.5) * step
    height, width = shown.shape * step
    picture = ax.imshow(
        np.maximum(shown, _SPECTRUM_RANGE),
        origin="lower",
        extent=(left, left + width, bottom, bottom + height),
        cmap="magma",
        norm=LogNorm(_SPECTRUM_RANGE, 1),
    )
    ax.set(xlabel="u (cycles per input pixel)", ylabel="v (cycles per input pixel)")
    colour_bar(ax, picture, "power over its peak")
    if satellites:
        v, u = np.meshgrid(*(np.arange(-(k // 2), k // 2 + 1) for k in sampling))
        others = (u != 0) | (v != 0)
        ax.scatter(u[others], v[others], s=70, fc="none", ec="c", lw=1.5, clip_on=False)
    ax.set(xlim=np.array([-0.5, 0.5]) * sampling[1], ylim=np.array([-0.5, 0.5]) * sampling[0])
    ax.locator_params(nbins=6)
