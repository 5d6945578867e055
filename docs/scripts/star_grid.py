"""A grid of stars at six geometries, through both combiners and through drizzle."""

import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
from common import drizzle_images, pixel_maps, record, show, stamp
from scipy import ndimage

from fourierdither import FourierCombiner, FourierDitherWarning, MosaicCombiner
from fourierdither.tests.mosaic.helpers import (
    PATTERNS,
    TRAILS,
    StarGrid,
    disc,
    seeing,
    star_grid_figures,
)

NAMES = {
    "2-point line": "2-point line",
    "3-point line": "3-point line",
    "box": "4-point box",
    "one phase": "four at nearly one phase",
    "four rolls": "four rolls",
    "three rolls of two": "three rolls of two",
}
CHANGING = [(pattern, "seeing") for pattern in ("box", "3-point line", "four rolls")]
CHANGING += [(pattern, "trails") for pattern in ("box", "four rolls")]
EXACT = ("box", "one phase")  # the geometries that FourierCombiner takes
PIXFRACS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
SKY, SKY_VARIANCE = 25, 125 / 16  # in an output pixel; the variance is one frame's
INSIDE, APERTURE = 76, 4  # radii in output pixels: of what every frame covers, and of an aperture
NOISE_RUNS = 30
GRID = StarGrid()


class Case:
    """One geometry's frames, their mosaic, and their drizzled image on the same grid."""

    def __init__(self, pattern, blurs=0.0):
        self.frames = GRID.frames(*PATTERNS[pattern], blurs=blurs)
        self.combiner = MosaicCombiner(self.frames)
        self.combiner.reject_outliers()
        self.mosaic = self.combiner.combine()
        self.truth = GRID.truth(self.frames, self.mosaic, blurs)
        self.inside = covered(self.mosaic)
        self.maps = pixel_maps(self.frames, self.mosaic.wcs)
        images = {size: self.drizzle([f.data for f in self.frames], size) for size in PIXFRACS}
        whole = [size for size in PIXFRACS if np.isfinite(images[size][self.inside]).all()]
        # Of equal errors, the largest drop is taken.
        self.pixfrac = min(whole[::-1], key=lambda size: round(self.error(images[size]), 3))
        self.drizzled = images[self.pixfrac]

    def drizzle(self, images, pixfrac):
        return drizzle_images(images, self.maps, self.mosaic.shape, pixfrac) / 4

    def error(self, image):
        return np.abs(image - self.truth)[self.inside].max() / (self.truth.max() - SKY)

    def drizzle_figures(self):
        """Return what `star_grid_figures` does. Drizzle states no errors, so noise is drawn."""
        found, true = (GRID.measure(image, self.mosaic) for image in (self.drizzled, self.truth))
        rng, count = np.random.default_rng(0), len(self.frames)
        aperture = disc((11, 11), 5.25, 5.25, APERTURE)
        pixels, sums = [], []
        for _ in range(NOISE_RUNS):
            noise = rng.normal(size=(count, GRID.size, GRID.size))
            # An exact interlace of these frames would give each pixel a variance of 1.
            image = np.nan_to_num(self.drizzle(noise, self.pixfrac)) * 2 * np.sqrt(count)
            pixels.append(image[self.inside])
            sums.append(ndimage.correlate(image, aperture)[self.inside])
        return {
            "error": self.error(self.drizzled),
            "centroid": np.std(found[:2] - true[:2]),
            "fwhm": found[2].mean() / true[2].mean(),
            "noise": np.std(sums) / np.sqrt(aperture.sum()),
            "pixel noise": np.std(pixels),
        }


case_of = cache(Case)


def covered(image):
    """Return where an image has the stars, and all the frames."""
    return disc(image.shape, *image.wcs.all_world2pix(GRID.world, 0).mean(axis=0), INSIDE) > 0


def pixel_noise(image, count):
    """Return the stated noise of a pixel of blank sky, over that of an exact interlace."""
    blank = covered(image) & (image.data < 1.01 * SKY)
    return np.sqrt(image.uncertainty.array[blank].mean() / SKY_VARIANCE * count / 4)


def our_figures(frames, combiner):
    figures = star_grid_figures(GRID, frames, combiner)
    return figures | {"pixel noise": pixel_noise(combiner.combine(), len(frames))}


def as_error(value):
    return "< 0.1%" if value < 0.001 else f"{value:.1%}"


def accuracy():
    """Record the mosaic's own table, and draw where its leakage lies within a pixel."""
    titles = "error,leakage,centroid scatter (px),FWHM over the truth's,worst flux,aperture noise"
    rows = [["frames", *titles.split(",")]]
    for pattern, name in NAMES.items():
        case = case_of(pattern)
        found = star_grid_figures(GRID, case.frames, case.combiner)
        leakage = np.sqrt(np.mean(case.combiner.leakage_map()[case.inside] ** 2))
        cells = [as_error(found["error"]), f"{leakage:.3f}", f"{found['centroid']:.4f}"]
        cells += [f"{found['fwhm']:.2f}", f"{found['flux']:.1%}", f"{found['noise']:.2f}"]
        rows.append([name, *cells])
    record("star_grid", rows)
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.2), layout="compressed")
    patterns = ("2-point line", "3-point line", "box", "four rolls")
    for ax, pattern in zip(axes, patterns, strict=True):
        case = case_of(pattern)
        middle = np.array(case.mosaic.shape[::-1]) / 2
        leakage = stamp(case.combiner.leakage_map(), *middle, 8)
        shown = show(ax, leakage, NAMES[pattern], 2, cmap="viridis", vmin=0, vmax=0.12)
    figure.colorbar(shown, ax=axes, label="leakage", extend="max", pad=0.02)


def beside_drizzle():
    """Record the comparison, and draw one star at each geometry."""
    titles = "error,FWHM over the truth's,centroid scatter (px),aperture noise,pixel noise"
    rows = [["frames", "method", *titles.split(",")]]
    for pattern, name in NAMES.items():
        case = case_of(pattern)
        methods = {
            "mosaic": our_figures(case.frames, case.combiner),
            f"drizzle {case.pixfrac}": case.drizzle_figures(),
        }
        if pattern in EXACT:
            with warnings.catch_warnings(action="ignore", category=FourierDitherWarning):
                methods["combine"] = our_figures(case.frames, FourierCombiner(case.frames))
        for method, found in methods.items():
            cells = [as_error(found["error"]), f"{found['fwhm']:.2f}", f"{found['centroid']:.3f}"]
            cells += [f"{found['noise']:.2f}", f"{found['pixel noise']:.2f}"]
            rows.append([name if method == "mosaic" else "", method, *cells])
    record("star_grid_drizzle", rows)
    changing_psf()

    figure, axes = plt.subplots(3, len(NAMES), figsize=(12, 6), layout="compressed")
    for (pattern, name), column in zip(NAMES.items(), axes.T, strict=True):
        case = case_of(pattern)
        place = case.mosaic.wcs.all_world2pix(GRID.world, 0)[len(GRID.world) // 2]
        stars = [stamp(v - SKY, *place, 5) for v in (case.truth, case.mosaic.data, case.drizzled)]
        for ax, star in zip(column, stars, strict=True):
            shown = ax.imshow(star / stars[0].max(), origin="lower", cmap="magma", vmin=0, vmax=1)
            ax.set(xticks=[], yticks=[])
        column[0].set_title(name, size=10)
    for ax, label in zip(axes[:, 0], ("truth", "mosaic", "drizzle"), strict=True):
        ax.set_ylabel(label, size=12)
    figure.colorbar(shown, ax=axes, label="of the true peak", pad=0.02, shrink=0.7)


def changing_psf():
    """Record how alike the stars are where each frame has a blur of its own."""
    titles = "stars differ by,FWHM over the truth's,worst flux,aperture noise"
    rows = [["frames", "method", *titles.split(",")]]
    for pattern, kind in CHANGING:
        blurs = TRAILS if kind == "trails" else seeing(len(PATTERNS[pattern][0]))
        case = Case(pattern, blurs)
        true = GRID.measure(case.truth, case.mosaic)
        drizzled = case.drizzle([frame.data for frame in case.frames], 0.8)
        noise = star_grid_figures(GRID, case.frames, case.combiner, blurs)["noise"]
        for method, image in {"mosaic": case.mosaic.data, "drizzle 0.8": drizzled}.items():
            found, ours = GRID.measure(image, case.mosaic), method == "mosaic"
            cells = [f"{GRID.difference(image, case.mosaic):.1%}"]
            cells += [f"{found[2].mean() / true[2].mean():.2f}"]
            cells += [f"{np.abs(found[3] / true[3] - 1).max():.1%}", f"{noise:.2f}" * ours]
            rows.append([f"{NAMES[pattern]}, {kind}" * ours, method, *cells])
    record("star_grid_seeing", rows)
