"""What the manual's scripts share: scenes, the other methods, and the check of the tables."""

import csv
import doctest
import io
import os
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import ccdproc
import numpy as np
from astropy.nddata import CCDData
from drizzle.resample import Drizzle
from reproject import reproject_interp
from scipy.optimize import least_squares

from fourierdither import FourierCombiner
from fourierdither._analysis.optics import transfer_function
from fourierdither._analysis.simulation import Scene
from fourierdither.datasets import SimulatedField, _expose

SCRIPTS = Path(__file__).parent

# D / lambda in cycles per pixel, and the rms charge diffusion in pixels, of WFPC2 at 555 nm.
# The diffusion is a round number that gives the Wide Field chips a FWHM near 1.4 pixels.
PLANETARY = (0.954, 0.0)
WIDE_FIELD = (2.09, 0.35)


def observe(sources, size, offsets, camera=PLANETARY, sky=0.0, seed=None):
    """Simulate frames of sources (x, y, flux, scale length); with noise if a seed is given."""
    cutoff, diffusion = camera
    period = 2 * size if size < 100 else size + 32
    fy = np.arange(-int(cutoff * period), int(cutoff * period) + 1) / period
    fx = fy[fy >= 0]
    radius = np.hypot(fy[:, None], fx)
    sources = np.array(sources, float)
    spectrum = 0
    for length in np.unique(sources[:, 3]):
        x, y, flux, _ = sources[sources[:, 3] == length].T
        rows = np.exp(-2j * np.pi * np.outer(fy, y)) * flux
        disc = (1 + (2 * np.pi * length * radius) ** 2) ** -1.5
        spectrum += disc * (rows @ np.exp(-2j * np.pi * np.outer(x, fx)))
    spectrum *= transfer_function(fy, fx, cutoff, 0.33) * 2 / period**2
    spectrum *= np.exp(-2 * (np.pi * diffusion * radius) ** 2)
    spectrum[:, 0] /= 2
    scene = Scene((size, size), (period, period), fy, fx, spectrum, sky)
    rng = None if seed is None else np.random.default_rng(seed)
    return SimulatedField([_expose(scene, step, rng) for step in offsets], offsets, scene)


def fourier(field, subsample=2, method="local"):
    """Combine with the true offsets and equal weights, as the other methods do here."""
    fixed = {"weights": np.ones(len(field.frames)), "scaling": None, "background": None}
    combiner = FourierCombiner(field.frames, subsample=subsample, offsets=field.offsets, **fixed)
    return combiner.combine(method=method)


def pixel_maps(frames, wcs):
    """Return where each frame's pixels lie on a grid, as drizzle takes that."""
    skies = (frame.wcs.all_pix2world(*np.indices(frame.shape)[::-1], 0) for frame in frames)
    return [np.dstack(wcs.all_world2pix(*sky, 0)) for sky in skies]


def drizzle_images(images, maps, shape, pixfrac):
    """Drizzle with equal weights. Values stay per input pixel, and holes are NaN."""
    drizzle = Drizzle(kernel="square", out_shape=shape, fillval=np.nan, disable_ctx=True)
    for image, pixmap in zip(images, maps, strict=True):
        drizzle.add_image(image, exptime=1.0, pixmap=pixmap, pixfrac=pixfrac)
    return drizzle.out_img.astype(float)


def drizzled(field, grid, pixfrac):
    """Drizzle the frames onto the pixels of the superimage ``grid``."""
    images, maps = [frame.data for frame in field.frames], pixel_maps(field.frames, grid.wcs)
    return drizzle_images(images, maps, grid.shape, pixfrac) / grid.meta["FDSUBX"] ** 2


def shifted_and_added(field, grid, order):
    """Interpolate each frame onto the superimage ``grid`` with reproject; average with ccdproc."""
    layers = [
        reproject_interp(frame, grid.wcs, grid.shape, order=order, roundtrip_coords=False)[0]
        for frame in field.frames
    ]
    stack = ccdproc.Combiner([CCDData(np.nan_to_num(layer), unit="electron") for layer in layers])
    return stack.average_combine().data / grid.meta["FDSUBX"] ** 2


def on_grid(field, grid, x, y):
    """Return where a position in the first frame lies in the superimage ``grid``."""
    return grid.wcs.world_to_pixel(field.frames[0].wcs.pixel_to_world(x, y))


def stamp(image, x, y, reach):
    """Return the square about the pixel nearest to (x, y)."""
    x, y = round(float(x)), round(float(y))
    return image[y - reach : y + reach + 1, x - reach : x + reach + 1]


def fit_star(image, x, y, subsample):
    """Fit a round Gaussian on a constant within 4 input pixels; return x, y, FWHM and peak.

    Lengths are in input pixels, and the position is relative to (x, y).
    """
    reach = 4 * subsample
    values = stamp(image, x, y, reach)
    rows, columns = np.indices(values.shape) - reach
    dx, dy = (columns + round(float(x)) - x) / subsample, (rows + round(float(y)) - y) / subsample

    def misfit(p):
        squared = (dx - p[0]) ** 2 + (dy - p[1]) ** 2
        return (p[3] * 0.5 ** (4 * squared / p[2] ** 2) + p[4] - values / values.max()).ravel()

    fit = least_squares(misfit, [0, 0, 1.5, 1, 0], method="lm").x
    return fit[0], fit[1], abs(fit[2]), fit[3] * values.max()


def show(ax, values, title, subsample=1, **keywords):
    """Show a stamp, with axes in input pixels from its centre."""
    half = len(values) / 2 / subsample
    picture = ax.imshow(values, origin="lower", extent=(-half, half, -half, half), **keywords)
    ax.set(title=title, xlabel="x (input pixels)")
    if ax.get_subplotspec().is_first_col():
        ax.set_ylabel("y (input pixels)")
    return picture


def run_page(name, until=".. doctest-skip::"):
    """Run a page's examples as far as some text, and return their variables."""
    page = (SCRIPTS.parent / name).read_text(encoding="utf-8")
    script = doctest.script_from_examples(page.partition(until)[0])
    variables = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(io.StringIO()):
        exec(script, variables)
    return variables


def write_table(name, rows):
    with (SCRIPTS / "measured" / f"{name}.csv").open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def record(name, rows):
    """Fail the build unless these rows agree with the table that the manual shows.

    With FOURIERDITHER_UPDATE_TABLES set, write the table instead.
    """
    path = SCRIPTS / "measured" / f"{name}.csv"
    if os.environ.get("FOURIERDITHER_UPDATE_TABLES"):
        write_table(name, rows)
    with path.open(newline="") as file:
        stored = list(csv.reader(file))
    for old_row, new_row in zip(stored, rows, strict=True):
        if not all(_agree(old, new) for old, new in zip(old_row, new_row, strict=True)):
            raise ValueError(
                f"{path.name} has {old_row}, but the script measures {new_row}. Build afresh with "
                "FOURIERDITHER_UPDATE_TABLES=1, and check the text about the table."
            )


def _agree(old, new):
    """Allow for another machine or library: one in a number's last digit, or 2% of it.

    A number such as 2e-06 is a residual near rounding, or noise, and may differ by a factor of 3.
    """
    digits, _, exponent = old.rstrip("%").partition("e")
    try:
        before, after = float(old.rstrip("%")), float(new.rstrip("%"))
    except ValueError:
        return old == new
    if exponent:
        return before / 3 <= after <= 3 * before
    last_digit = 10.0 ** -len(digits.partition(".")[2])
    return abs(after - before) < max(1.5 * last_digit, 0.02 * abs(before))
