"""Time whole processes beside AstroDrizzle, from four two-chip ACS files to a north-up image."""

import argparse
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from planting import COMMAND, cost_of, expose, print_costs, star_fluxes

SHAPE, STARS = (2048, 4096), 6000
BOX = ((0, 0), (5.0, 1.5), (2.5, 4.5), (-2.5, 3.0))
ASTRODRIZZLE = """
from drizzlepac.astrodrizzle import AstroDrizzle
AstroDrizzle("*_flt.fits", output="result", final_wcs=True, final_scale=0.025, final_pixfrac=0.6,
             num_cores=2, in_memory=True, context=False, preserve=False)
"""
OURS = {"combine --rectify": ("combine", "--rectify"), "mosaic": ("mosaic",)}


def write_exposures(template: Path, folder: Path) -> None:
    """Plant stars under both chips of a real header, in a 4-point box."""
    rng = np.random.default_rng(0)
    with fits.open(template) as hdus, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        chips = [WCS(hdus["SCI", n].header, hdus) for n in (1, 2)]
        places = rng.uniform(0, SHAPE[::-1], (2, STARS // 2, 2))
        world = np.concatenate([w.all_pix2world(p, 0) for w, p in zip(chips, places, strict=True)])
        flux, start = star_fluxes(STARS, rng), hdus[0].header["EXPSTART"]
        for index, step in enumerate(BOX):
            name = f"j94f05b{index}q"
            out = fits.HDUList([fits.PrimaryHDU(header=hdus[0].header)])
            out[0].header.update(dict.fromkeys(("DGEOFILE", "NPOLFILE", "D2IMFILE"), "N/A"))
            out[0].header.update(ROOTNAME=name, FILENAME=f"{name}_flt.fits")
            out[0].header.update(EXPSTART=start + index / 100, EXPEND=start + index / 100 + 0.005)
            move = chips[0].pixel_scale_matrix @ step
            move[0] /= np.cos(np.radians(world[0, 1]))
            for version, chip in enumerate(chips, start=1):
                wcs = chip.deepcopy()
                wcs.wcs.crval += move
                wcs.wcs.set()
                for kind, pixels in expose(wcs, SHAPE, world, flux, rng).items():
                    header = hdus[kind, version].header.copy()
                    for key in ("NPIX1", "NPIX2", "PIXVALUE"):
                        header.remove(key, ignore_missing=True)
                    header.update(CRVAL1=wcs.wcs.crval[0], CRVAL2=wcs.wcs.crval[1], EXPNAME=name)
                    out.append(fits.ImageHDU(pixels, header))
            out.writeto(folder / f"{name}_flt.fits", output_verify="silentfix")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("template", type=Path, help="an ACS/WFC flt file, for its headers")
    parser.add_argument("python", help="an interpreter that has drizzlepac")
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    commands = {"AstroDrizzle": (args.python, "-c", ASTRODRIZZLE)}
    commands |= {name: (*COMMAND, *words, ".", "-o", "out.fits") for name, words in OURS.items()}
    costs = {name: [] for name in commands}
    with tempfile.TemporaryDirectory() as scratch:
        inputs, work = Path(scratch, "inputs"), Path(scratch, "work")
        inputs.mkdir()
        write_exposures(args.template, inputs)
        for _ in range(args.repeats):
            for name, command in commands.items():
                shutil.copytree(inputs, work)  # AstroDrizzle writes to its inputs
                costs[name].append(cost_of(command, work))
                shutil.rmtree(work)
    print_costs(costs, "AstroDrizzle")


if __name__ == "__main__":
    main()
