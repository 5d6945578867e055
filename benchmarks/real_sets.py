"""Run ``fourierdither mosaic`` with no option on real sets, and measure it against their frames.

The sets are the folders of FOURIERDITHER_TEST_DATA. Only the command is run, so any release can be
measured: put it on PYTHONPATH. Each star figure is a median over up to 60 bright stars, and
lengths are in input pixels. The columns are:

used      frames used, of those given
flux      in the mosaic, over that in the first frame that shows the star, and
mean      over the median of all frames; both for one exposure time
low       the 20th percentile of that, over its median: it falls if cores are clipped
fwhm      of a round Gaussian in the mosaic, and
frames    in the frames
place     how far a star lies from the mean of its places by the headers (without a WCS, from its
p90       place in the first frame), and the 90th percentile of that
sky       the range of the sky's level over squares of 32 px, in a frame's noise, and
frames    the same in a frame
noise     of a pixel, over a frame's
dark      the share of pixels that are 6 sigma below the sky
warn      the number of warnings
cpu       seconds, with the start of Python
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from measures import Image, Star, difference

# The rough FWHM of each set's sources, and the radius that holds their light, in input pixels.
SETS = {
    "hst_ir_line": (1.5, 4),
    "hst_uvis_box": (2.1, 4),
    "lorri_proxima": (1.2, 4),
    "irac_dithers": (1.5, 4),
    "ground_drift": (2, 5),
    "wircam_seeing": (2.2, 7),
    "colour_rolled": (1.3, 5),
    "decam_chips": (4, 10),
    "twomass_m17": (3.5, 7),
    "m13_faint": (8, 14),
    "keck_nodded": (8, 25),
    "keck_neptune": (240, 150),
}
STARS = 60
# The headers of different nights disagree by up to this many pixels.
HEADER_ERROR = 10
HEADINGS = (
    "flux",
    "mean",
    "low",
    "fwhm",
    "frames",
    "place",
    "p90",
    "sky",
    "frames",
    "noise",
    "dark",
)
# Aligned on a moving target, so the headers' places do not hold, and the stars are trails.
TRACKED = {"hst_uvis_box"}
LONE = {"hst_uvis_box", "hst_ir_line", "keck_nodded"}
PLANETS = {"keck_neptune"}


@dataclass
class Exposure(Image):
    """A frame or a mosaic, in the light of one input pixel."""

    header: fits.Header | None = None
    wcs: WCS | None = None
    seconds: float = 1.0
    """What its values have been divided by."""


def frame_files(folder: Path) -> list[Path]:
    """Return the images of a set, without its tables, flags and weights."""
    others = (".csv", "_ood_", "_oow_")
    return [p for p in sorted(folder.iterdir()) if not any(word in p.name for word in others)]


def read(path: Path) -> Exposure:
    """Read the first image of a file; of a raw colour frame, one of its two green lattices."""
    with fits.open(path, ignore_missing_end=True, memmap=False) as hdus:
        hdu = next(hdu for hdu in hdus if hdu.is_image and hdu.shape)
        header, data = hdu.header.copy(), hdu.data.astype(np.float32)
        header.extend(hdus[0].header, unique=True)
        wcs = WCS(hdu.header, hdus, naxis=2)
    ours = "FDFORMAT" in header
    if not ours:
        data[data == 0] = np.nan
    step = 1 / (header["FDSUBX"] * header.get("FDSTEP", 1)) if ours else 1
    if ours and header["FDFLUX"]:
        data *= header["FDSUBX"] ** 2
    if "BAYERPAT" in header:
        data = data[::2, ::2] if header["BAYERPAT"][0] == "G" else data[::2, 1::2]
    is_rate = ours or "/" in header.get("BUNIT", "") or "MAGZP" in header
    seconds = 1.0 if is_rate else header.get("EXPTIME", 1.0)
    return Exposure(data / seconds, step, header, wcs if wcs.has_celestial else None, seconds)


def run(files: list[Path], path: Path, *flags: str) -> dict:
    """Make a mosaic, unless it has been kept, and return what the command printed and cost."""
    record = path.with_suffix(".json")
    if not record.exists():
        command = ["-m", "fourierdither", "mosaic", *files, "-o", path, "--overwrite", *flags]
        before = os.times()
        done = subprocess.run(
            [sys.executable, *command], capture_output=True, text=True, cwd=path.parent
        )
        spent = np.subtract(os.times(), before)
        facts = {"status": done.returncode, "out": done.stdout, "err": done.stderr}
        record.write_text(json.dumps(facts | {"cpu": spent[2] + spent[3], "wall": spent[4]}))
    return json.loads(record.read_text())


def read_result(path: Path) -> Exposure:
    """Read a mosaic; of a colour camera, the green one."""
    return read(path if path.exists() else path.with_stem(f"{path.stem}_g"))


def to_frame(mosaic: Exposure, frame: Exposure, number: int, places: np.ndarray) -> np.ndarray:
    """Return where places of a mosaic lie in a frame: by the WCS, or else by its stated offset."""
    header, raw = mosaic.header, mosaic.header.get("FDSTEP", 1)
    if mosaic.wcs and frame.wcs:
        sky = mosaic.wcs.pixel_to_world(*places.T)
        pixels = np.column_stack(frame.wcs.world_to_pixel(sky))
        return (pixels - (0 if frame.header.get("BAYERPAT", "G")[0] == "G" else (1, 0))) / raw
    if "FDORIGX" not in header:
        return places * np.nan
    offset = [header.get(f"FDD{axis}{number:04d}", np.nan) for axis in "XY"]
    return places * mosaic.step + (header["FDORIGX"], header["FDORIGY"]) + offset


def bright_stars(mosaic: Exposure, name: str) -> list[Star]:
    """Return the brightest sources that have about the set's width."""
    width, radius = SETS[name]
    places = mosaic.peaks(width, 1 if name in LONE else 3 * STARS)
    stars = []
    for place in places:
        star = mosaic.star(place, width, radius)
        if star and (0.5 < star.fwhm / width < 1.7 or len(places) == 1) and len(stars) < STARS:
            stars.append(star)
    return stars


def star_figures(mosaic: Exposure, frames: list[Exposure], name: str) -> dict[str, float]:
    """Measure the mosaic's stars, and the same stars in each frame."""
    if not (stars := bright_stars(mosaic, name)):
        return {}
    places, (width, radius) = np.array([star.place for star in stars]), SETS[name]
    fluxes, widths, troughs = np.full((3, len(frames), len(stars)), np.nan)
    misses = np.full((len(frames), len(stars), 2), np.nan)
    for n, frame in enumerate(frames):
        at, *beside = (to_frame(mosaic, frame, n, places + d) for d in ((0, 0), (1, 0), (0, 1)))
        slopes = np.stack([other - at for other in beside], axis=-1) / mosaic.step
        if name in TRACKED:
            offset = [mosaic.header.get(f"FDD{axis}{n:04d}", np.nan) for axis in "XY"]
            at = to_frame(mosaic, frames[0], 0, places) + offset
        for s, place in enumerate(at):
            if star := frame.star(place, width, radius):
                # Values are compared as surface brightness, so the pixel's own area counts.
                area = 1 / abs(np.linalg.det(slopes[s]))
                fluxes[n, s], widths[n, s] = star.flux * area, star.fwhm * area**0.5
                troughs[n, s] = star.trough
                if n == 0 or (mosaic.wcs and name not in TRACKED):
                    misses[n, s] = np.linalg.solve(slopes[s], star.place - place)
    flux = np.array([star.flux for star in stars]) * mosaic.step**2
    first = fluxes[np.isfinite(fluxes).argmax(axis=0), np.arange(len(stars))]
    ratios = flux / np.nanmedian(fluxes, axis=0)
    moved = np.hypot(*np.nanmean(misses, axis=0).T)
    return {
        "stars": np.isfinite(ratios).sum(),
        "flux": np.nanmedian(flux / first),
        "mean": np.nanmedian(ratios),
        "low": np.nanpercentile(ratios, 20) / np.nanmedian(ratios),
        "fwhm": np.median([star.fwhm for star in stars]),
        "frames": np.nanmedian(np.nanmean(widths, axis=0)),
        "place": np.nanmedian(moved),
        "p90": np.nanpercentile(moved, 90),
        # Noise makes troughs too, so only the brightest stars can show the mosaic's own.
        "trough": np.median([star.trough for star in stars[: 1 + len(stars) // 6]]),
        "in frames": np.nanmedian(troughs[:, : 1 + len(stars) // 6]),
    }


def planet_figures(mosaic: Exposure, frames: list[Exposure], name: str) -> dict[str, float]:
    """Sum the light of a disc that fills much of each frame, above the sky around it."""

    def flux(image: Exposure) -> float:
        y, x = np.nonzero(image.data > np.nanmean(image.data))
        rows, columns = np.indices(image.data.shape)
        distance = np.hypot(columns - x.mean(), rows - y.mean()) * image.step / SETS[name][1]
        sky = np.nanmedian(image.data[(distance > 1.2) & (distance < 1.4)])
        return np.nansum(image.data[distance < 1] - sky) * image.step**2

    ratios = flux(mosaic) / np.array([flux(frame) for frame in frames])
    return {"stars": 1, "flux": ratios[0], "mean": np.median(ratios)}


def measure(name: str, data: Path, folder: Path, ringing: bool) -> str:
    """Return a set's row of the table."""
    path = folder / f"{name}.fits"
    record = run([data / name], path)
    if record["status"]:
        return f"refused: {' '.join(record['err'].split())[:110]}"
    mosaic, frames = read_result(path), [read(p) for p in frame_files(data / name)]
    mosaic.data /= frames[0].seconds
    stars = (planet_figures if name in PLANETS else star_figures)(mosaic, frames, name)
    spread, noise, dark = mosaic.sky()
    own_spread, own_noise, _ = np.median([frame.sky() for frame in frames], axis=0)
    keys = ["flux", "mean", "low", "fwhm", "frames", "place", "p90"]
    return "".join(
        [
            f"{mosaic.header['FDNUSED']:2}/{mosaic.header['FDNINPUT']:<2}{stars.get('stars', 0):6}",
            *(f"{stars.get(key, np.nan):8.3f}" for key in keys),
            *(f"{value / own_noise:8.2f}" for value in (spread, own_spread, noise)),
            f"{dark:8.2%}{record['err'].lower().count('warning:'):5}{record['cpu']:6.1f}",
            *(f"{stars.get(key, np.nan):8.4f}" for key in ("trough", "in frames") if ringing),
        ]
    )


def halves(name: str, data: Path, folder: Path) -> Iterator[str]:
    """Compare the stars in mosaics of the first frames and of the next, up to four each.

    If the command can, the sharper is then made again with the other's PSF.
    """
    files = frame_files(data / name)
    count = min(4, len(files) // 2)
    sets = files[:count], files[count : 2 * count]
    paths = [folder / f"{name}_half{k}.fits" for k in (1, 2)]
    if any(run(own, path)["status"] for own, path in zip(sets, paths, strict=True)):
        yield "a half was refused"
        return
    images = [read_result(path) for path in paths]
    text, widths = compare(*images, name)
    yield f"each with its own PSF: {text}"
    sharp = int(np.argmin(widths))
    again = folder / f"{name}_matched.fits"
    if not run(sets[sharp], again, "--target-psf", str(paths[1 - sharp]))["status"]:
        images[sharp] = read_result(again)
        yield f"with one PSF: {compare(*images, name)[0]}"


def compare(first: Exposure, second: Exposure, name: str) -> tuple[str, np.ndarray]:
    """Say how the stars of two mosaics differ, and return the two widths."""
    stars, others = bright_stars(first, name)[: STARS // 2], bright_stars(second, name)
    places, targets = (np.array([star.place for star in own]) for own in (stars, others))
    if first.wcs and name not in TRACKED:
        places = to_frame(first, second, 0, places) * first.header.get("FDSTEP", 1)
    else:
        # The step that takes most stars of one image to a star of the other.
        steps = (targets[:, None] - places).reshape(-1, 2)
        votes = [np.sum(np.abs(steps - step).max(axis=1) < 2) for step in steps]
        places = places + steps[np.argmax(votes)]
    distances = np.linalg.norm(places[:, None] - targets, axis=-1) * second.step
    pairs = [
        (star, others[row.argmin()])
        for star, row in zip(stars, distances, strict=True)
        if row.min() < HEADER_ERROR
    ]
    found = np.array([difference(first, a, second, b) for a, b in pairs])
    widths = np.median([(a.fwhm, b.fwhm) for a, b in pairs], axis=0)
    return (
        f"{np.isfinite(found).sum()} stars differ by {np.sqrt(np.nanmean(found**2)):.4f} of their "
        f"peaks, rms (median {np.nanmedian(found):.4f}); FWHM {widths[0]:.2f} and {widths[1]:.2f}"
    ), widths


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("sets", nargs="*", metavar="SET", help=f"by default all of: {', '.join(SETS)}")
    add("--keep", type=Path, help="a folder for the mosaics; those already there are not remade")
    add("--halves", action="store_true", help="compare the stars of two halves of each set instead")
    add("--ringing", action="store_true", help="add the trough beside the brightest stars")
    args = parser.parse_args()
    if unknown := set(args.sets) - set(SETS):
        parser.error(f"unknown sets: {', '.join(sorted(unknown))}")
    if "FOURIERDITHER_TEST_DATA" not in os.environ:
        parser.error("set FOURIERDITHER_TEST_DATA to the folder of the real sets")
    data = Path(os.environ["FOURIERDITHER_TEST_DATA"]).resolve()
    # Old headers draw remarks from astropy, and stars that no frame shows give empty medians.
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.keep or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        if not args.halves:
            heading = "".join(name.rjust(8) for name in HEADINGS)
            print(f"{'':14} used stars{heading} warn   cpu" + "  trough  frames" * args.ringing)
        for name in args.sets or SETS:
            if args.halves:
                lines = halves(name, data, folder)
            else:
                lines = iter([measure(name, data, folder, args.ringing)])
            for line in lines:
                print(f"{name:14}{line}", flush=True)


if __name__ == "__main__":
    main()
