"""The figures of "Measuring the image" in docs/validation.rst.

python benchmarks/measuring.py apertures weights galaxies stars
python benchmarks/measuring.py real    # needs FOURIERDITHER_TEST_DATA
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import sep
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import QTable
from astropy.wcs.utils import pixel_to_pixel
from drizzle.resample import Drizzle
from photutils.aperture import CircularAperture
from photutils.psf import ImagePSF, PSFPhotometry
from scipy import ndimage, signal

from fourierdither import MosaicCombiner, read_frames
from fourierdither.tests.mosaic.helpers import PATTERNS, StarGrid
from fourierdither.tests.products.helpers import blank_frames

FOLDER = tempfile.TemporaryDirectory()
PATH = Path(FOLDER.name) / "mosaic.fits"
SETS = ("box", "3-point line", "four rolls")


def written(frames):
    combiner = MosaicCombiner(frames, offsets="wcs", workers=1)
    combiner.write(PATH, overwrite=True)
    return combiner


def blank_scatter(path, other=None):
    """Return the scatter of blank circles of 1, 2 and 4 px over what the file states."""
    image, weight = (fits.getdata(path, name).astype(float) for name in (0, "WHT"))
    table, bad = QTable.read(path, "NOISE"), weight == 0
    variance, image[bad] = 1 / np.where(bad, np.inf, weight), 0
    image -= sep.Background(image, mask=bad, bw=128, bh=128).back()
    # Sources are found at a level that noise does not reach, so that none of that is cut off.
    smooth = ndimage.gaussian_filter(image * np.sqrt(weight), 3)
    sources = smooth > 4.5 * 1.48 * np.median(np.abs(smooth[~bad]))
    bad |= ndimage.distance_transform_edt(~sources) < 12
    image = image if other is None else np.nan_to_num(other).astype(float)
    ratios = []
    for radius in np.array([1, 2, 4]) * fits.getval(path, "FDSUBX"):
        circle = CircularAperture((0.3, 0.1), radius).to_mask().data
        total, stated, spoilt = (
            signal.fftconvolve(a, circle, "valid") for a in (image, variance, bad)
        )
        factor = np.interp(radius, table["radius"].value, table["factor"])
        ratios.append(np.std(total[spoilt < 1e-3] / np.sqrt(stated[spoilt < 1e-3])) / factor)
    return np.round(ratios, 3)


def apertures():
    for pattern in SETS:
        written(blank_frames(pattern, 256))
        print(pattern, "true over stated noise:", blank_scatter(PATH))


def real():
    for name in ("hst_uvis_box", "hst_ir_line"):
        frames = read_frames(Path(os.environ["FOURIERDITHER_TEST_DATA"]) / name / "*.fits*")
        combiner = MosaicCombiner(frames, workers=1)
        combiner.reject_outliers()
        combiner.write(PATH, overwrite=True)
        print(name, "true over stated noise:", blank_scatter(PATH))
        if len(frames) % 2 == 0:
            # Half of the frames less the others hold the same noise, but no faint sources.
            layers = [(-1) ** n * (f.data - np.nanmedian(f.data)) for n, f in enumerate(frames)]
            print("  between its halves:", blank_scatter(PATH, combiner.apply(layers)))


def aperture_noise(frames, places):
    """Return the rms noise within 2 px of some pixels of the first frame."""
    combiner = MosaicCombiner(frames, offsets="wcs", workers=1)
    pixels = np.transpose(pixel_to_pixel(frames[0].wcs, combiner.combine().wcs, *places.T))
    return np.sqrt(combiner.aperture_variance(CircularAperture(pixels, 4)).value.mean())


def with_stars(pattern, variances, flux=1e5, blurs=0.0, noise=True):
    """Return the star grid on a sky of these variances, and the grid."""
    grid, rng = StarGrid(flux=flux), np.random.default_rng(1)
    frames = grid.frames(*PATTERNS[pattern], blurs=blurs)
    for frame, variance in zip(frames, np.broadcast_to(variances, (4, 96, 96)), strict=False):
        frame.uncertainty.array[...] = variance + np.maximum(frame.data - 100, 0)
        frame.data += noise * rng.normal(0, np.sqrt(frame.uncertainty.array))
    return frames, grid


def weights():
    rng = np.random.default_rng(0)
    speckled = np.where(rng.random((4, 96, 96)) < 0.02, 25 * 125.0, 125)
    blank = np.column_stack([rng.uniform(10, 86, 150), rng.uniform(9, 12, 150)])
    for pattern in SETS:
        places = blank if pattern != "four rolls" else blank[np.abs(blank[:, 0] - 48) < 20]
        clean = aperture_noise(with_stars(pattern, 125.0)[0], places)
        cost = 2.5 * np.log10(aperture_noise(with_stars(pattern, speckled)[0], places) / clean)
        patchy = np.full((4, 96, 96), 125.0)
        patchy[0, :30] *= 400
        frames = with_stars(pattern, patchy)[0]
        noisy = aperture_noise(frames, places)
        frames[0].mask = patchy[0] > 125
        print(f"{pattern}: noisy pixels cost {cost:.3f} mag; a noisy part, against none: ", end="")
        print(f"{noisy / aperture_noise(frames, places):.3f}")
        images, light = [], [f.data - 100 for f in with_stars(pattern, 125.0, noise=False)[0]]
        for fluxes in ([1e3, 1e5], [1e5, 1e3]):
            # Each place has a faint star in one set and a bright one in the other. The weights of
            # both sets then carry the same stars, without noise.
            frames, _ = with_stars(pattern, speckled, fluxes)
            combiner = MosaicCombiner(frames, offsets="wcs", workers=1)
            images.append(np.nan_to_num(combiner.apply(light)))
            bias = images[-1].sum() / np.mean([one.sum() for one in light]) - 1
            print(f"  flux off by {bias:.3%}")
        print(f"  shapes differ by {np.abs(images[0] - images[1]).max() / images[1].max():.2%}")


def galaxies():
    size, rng = 320, np.random.default_rng(0)
    steps = np.indices((18, 18)).reshape(2, -1).T * 16 + 24
    places = steps + rng.uniform(-2, 2, steps.shape)
    fluxes, scales = rng.uniform(60, 240, len(places)), rng.uniform(0.7, 1.5, len(places))
    for pattern in SETS:
        frames, layers = blank_frames(pattern, size, 125.0), []
        world = frames[0].wcs.wcs_pix2world(places, 0)
        for frame in frames:
            fine = np.zeros((3 * size + 60, 3 * size + 60))
            for (x, y), flux, h in zip(
                frame.wcs.wcs_world2pix(world, 0), fluxes, scales, strict=True
            ):
                if min(x, y) > 0 and max(x, y) < size - 1:
                    rows, columns = (round(3 * v) + np.arange(-24, 25) for v in (y, x))
                    disc = np.exp(-np.hypot(rows[:, None] - 3 * y, columns - 3 * x) / (3 * h))
                    fine[np.ix_(rows + 31, columns + 31)] += flux * disc / disc.sum()
            fine = ndimage.gaussian_filter(fine, 3 * 0.45)[30:-30, 30:-30]
            layers.append(fine.reshape(size, 3, size, 3).sum(axis=(1, 3)))
        combiner = MosaicCombiner(frames, offsets="wcs", workers=1)
        sky, weight = combiner.combine(), combiner.weight_map()
        truth, results = sky.wcs.wcs_world2pix(world, 0), []
        for images in ([f.data for f in frames], layers):
            drizzle = Drizzle(out_shape=sky.shape, fillval=0, disable_ctx=True)
            for frame, image in zip(frames, images, strict=True):
                pixels = pixel_to_pixel(frame.wcs, sky.wcs, *np.indices(frame.shape)[::-1])
                drizzle.add_image(image, exptime=1.0, pixmap=np.stack(pixels, -1), pixfrac=0.8)
            results.append(drizzle.out_img.astype(float))
        theirs = (*results, drizzle.out_wht / np.median(drizzle.out_wht) / np.var(results[0]))
        ours = np.nan_to_num(sky.data), np.nan_to_num(combiner.apply(layers)), weight
        kernel = np.outer(*[signal.windows.gaussian(13, 2.5)] * 2)
        recipe = {"filter_kernel": kernel, "minarea": 1, "clean": False}
        counts = [
            found(*ours, truth, **recipe),
            found(*theirs, truth),
            found(*theirs, truth, **recipe),
        ]
        print(
            pattern,
            "galaxies found by the recipe; under drizzle, as usual and by the recipe:",
            counts,
        )


def found(noise, light, weight, truth, false=10, **settings):
    """Return how many sources sep finds at the threshold that gives so many false ones."""
    variance, low, high = 1 / np.maximum(weight, 1e-30).astype(float), 1.0, 30.0

    def extract(image, threshold):
        return sep.extract(image, threshold, var=variance, mask=weight <= 0, **settings)

    for _ in range(9):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if len(extract(noise, middle)) > false else (low, middle)
    objects = extract(noise + light, high)
    distances = np.hypot(objects["x"] - truth[:, :1], objects["y"] - truth[:, 1:])
    return int(np.sum(distances.min(axis=1) < 4))


def stars():
    blurs, rng = [0, 0.15, 0.3, 0.45], np.random.default_rng(2)
    frames, _ = with_stars("box", 125.0, blurs=blurs)
    combiner = written(frames)
    image, weight = CCDData.read(PATH), fits.getdata(PATH, "WHT")
    faint = StarGrid(seed=1, flux=500)
    light = [frame.data - 100 for frame in faint.frames(*PATTERNS["box"], blurs=blurs)]
    x, y = image.wcs.wcs_world2pix(faint.world, 0).T
    model, tables = ImagePSF(image.psf), []
    model.x_0.fixed = model.y_0.fixed = True
    for _ in range(16):
        data = combiner.apply([rng.normal(one, np.sqrt(125 + np.abs(one))) for one in light])
        sky = 1 / np.where(weight > 0, weight, np.nan)
        error = np.sqrt(sky)
        start = QTable({"x": x, "y": y, "flux": faint.flux * 1.0})
        tables.append(
            PSFPhotometry(model, 11)(data, error=error, mask=image.mask, init_params=start)
        )
    flux, error = (np.array([t[name] for t in tables]) for name in ("flux_fit", "flux_err"))
    print(f"flux {flux.mean() / 500:.3f}; stated over true error {error.mean() / flux.std():.3f}")
    print(f"FDDEPTH / 5 over true error {image.meta['FDDEPTH'] / 5 / flux.std():.3f}")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
