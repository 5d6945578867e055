"""How well results are tied to the sky: the figures of "Aligning" in docs/validation.rst.

python benchmarks/aligning.py    # the row of real frames needs FOURIERDITHER_TEST_DATA
"""

import contextlib
import copy
import io
import os
import tempfile
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import CCDData

from fourierdither import FourierCombiner, MosaicCombiner, read_frames
from fourierdither._cli import main
from fourierdither.tests.cli.helpers import write_frames
from fourierdither.tests.sky.helpers import Field, misses, rms

WRONG = (6.4, -4.8, 0.05)  # pixels, pixels, degrees


def mosaic(frames, **keywords):
    combiner = MosaicCombiner(frames, **keywords, workers=1)
    combiner.reject_outliers()
    return combiner.combine()


def catalogues(field):
    for name, frames in (("wrong", field.frames(0, WRONG)), ("no", field.frames(143, None))):
        exact = FourierCombiner(frames, align_to=field.gaia(), workers=1).combine()
        errors = field.error(mosaic(frames, align_to=field.gaia())), field.error(exact)
        print("{} headers: {:.4f} px (mosaic), {:.4f} px (combine)".format(name, *errors))


def epochs(field):
    later = copy.copy(field)
    # The new star takes the place of one that is near the middle.
    new = np.hypot(*(field.world - field.world.mean(axis=0)).T).argmin()
    earlier = copy.copy(field)
    earlier.flux = np.where(np.arange(len(field.flux)) == new, 0, field.flux)
    first, whole = mosaic(earlier.frames(blur=0.5)), mosaic(field.frames(blur=0.5))
    matched = {"wcs": first.wcs, "shape": first.shape, "target_psf": first}
    second = mosaic(later.frames(35, WRONG), align_to=first, **matched)
    difference, left = second.data - first.data, []
    for x, y in np.delete(first.wcs.wcs_world2pix(field.world, 0), new, 0).round().astype(int):
        if np.isfinite(difference[y - 8 : y + 9, x - 8 : x + 9]).all():
            left.append(np.abs(difference[y - 4 : y + 5, x - 4 : x + 5]).max() / first.data[y, x])
    flux = (field.fluxes(second, 4) - field.fluxes(first, 4))[new] / field.fluxes(whole, 4)[new]
    print(f"second visit: {field.error(second):.4f} px; steady stars leave {max(left):.3f} at most")
    print(f"new star: {flux:.4f} of its flux")


def filters(field):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        field.gaia().write("gaia.ecsv")
        names = write_frames(field.frames(0, WRONG, FILTER="B"), "b")
        names += write_frames(field.frames(4, (-3, 5, -0.03), 0.55, FILTER="I"), "i")
        with contextlib.redirect_stdout(io.StringIO()):
            main(["mosaic", *names, "--align-to=gaia.ecsv", "--target-psf=widest", "--workers=1"])
        blue, red = (CCDData.read(f"mosaic_{name}.fits", memmap=False) for name in "BI")
    colours = 2.5 * np.log10(field.fluxes(blue, 2) / field.fluxes(red, 2))
    print(f"filters: {field.error(blue):.4f} and {field.error(red):.4f} px; ", end="")
    print(f"colours off by {rms(colours):.3f} mag rms, {np.abs(colours).max():.3f} at most")


def spoilt_tiles(folder):
    frames, rng = read_frames(folder / "twomass_m17"), np.random.default_rng(0)
    found = MosaicCombiner(frames, offsets="wcs", workers=1).sources
    stars = SkyCoord(found["ra"], found["dec"], frame="fk5")
    for frame in frames:
        frame.wcs.wcs.crpix += rng.uniform(-4, 4, 2)
    image = MosaicCombiner(frames, align_to=stars, workers=1).combine()
    pixels = np.transpose(image.wcs.world_to_pixel(stars[20:400]))
    pixels = pixels[((pixels > 30) & (pixels < np.subtract(image.shape[::-1], 30))).all(axis=1)]
    pixels = pixels[~image.mask[tuple(pixels.T[::-1].round().astype(int))]]
    arcseconds = misses(image, pixels, 3) * image.wcs.proj_plane_pixel_scales()[0].value * 3600
    cells = (pixels * 4 // image.shape[::-1]) @ [1, 4]
    worst = max(np.median(arcseconds[cells == cell]) for cell in np.unique(cells))
    print(f"twomass_m17: median {np.median(arcseconds):.3f} arcsec; worst sixteenth {worst:.3f}")


if __name__ == "__main__":
    for measure in (catalogues, epochs, filters):
        measure(Field())
    if data := os.environ.get("FOURIERDITHER_TEST_DATA"):
        spoilt_tiles(Path(data))
