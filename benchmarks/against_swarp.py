"""Time whole processes beside SWarp, on real frames from the ground."""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from planting import COMMAND, cost_of, print_costs


def write_plain(source: Path, path: Path) -> None:
    """Copy a file's first image as float32, with NaN for its zeros."""
    with fits.open(source) as hdus:
        hdu = next(hdu for hdu in hdus if hdu.is_image and hdu.shape)
        data, header = hdu.data.astype(np.float32), hdu.header.copy(strip=True)
    data[data == 0] = np.nan
    header.remove("BLANK", ignore_missing=True)
    fits.writeto(path, data, header, output_verify="silentfix")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the frames")
    parser.add_argument("--scale", default="0.152", help="half of their pixel, in arcseconds")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    if not (swarp := shutil.which("SWarp") or shutil.which("swarp")):
        parser.error("SWarp is not on the PATH")
    sources = sorted(args.folder.glob("*.fit*"))
    names = [f"frame{n}.fits" for n in range(len(sources))]
    settings = f"-PIXELSCALE_TYPE MANUAL -PIXEL_SCALE {args.scale} -COMBINE_TYPE CLIPPED"
    commands = {
        "SWarp": (swarp, *names, *settings.split(), "-NTHREADS", 2),
        "mosaic": (*COMMAND, "mosaic", *names, "-o", "out.fits", "--overwrite", "--workers", 2),
    }
    costs = {name: [] for name in commands}
    with tempfile.TemporaryDirectory() as scratch:
        for source, name in zip(sources, names, strict=True):
            write_plain(source, Path(scratch, name))
        for _ in range(args.repeats):
            for name, command in commands.items():
                costs[name].append(cost_of(command, Path(scratch)))
    print_costs(costs, "SWarp")


if __name__ == "__main__":
    main()
