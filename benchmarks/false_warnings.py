"""Count the warnings that good simulated sets draw. There should be at most one in a hundred sets.

A good set may need correcting: wrong headers, thin clouds, unequal skies and cosmic rays are all
ordinary. Each is combined as the commands do it, with no option and with outliers rejected. Notes,
which report a choice and no fault, are not counted. A lone star that varies is no good set: it
cannot be told from a cloud, and rightly draws a warning.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
from astropy.nddata import CCDData

from fourierdither import FourierCombiner, FourierDitherWarning, MosaicCombiner
from fourierdither._core.errors import Rank
from fourierdither.tests import skies


@dataclass(frozen=True)
class Kind:
    """A kind of set. Each range is drawn from anew for each frame."""

    exact: bool = False
    frames: int = 4
    size: int = 112
    step: float = 0
    """Between panels, which hold two frames each; in pixels."""
    roll: float = 0
    distortion: float = 0
    seeing: tuple[float, float] | None = None
    """The FWHM of a Moffat profile; without it, the stars are a space telescope's, unrolled."""
    pixels_per_star: float = 500
    brightest: float = 1e5
    galaxy: float = 0
    """The central brightness of one that fills the frames."""
    variable: bool = False
    throughput: tuple[float, float] = (1, 1)
    exposure: tuple[float, float] = (100, 100)
    sky: tuple[float, float] = (100, 100)
    tilt: float = 0
    header_error: float = 0
    hits: float = 0
    defects: float = 0
    saturation: float = np.inf
    has_wcs: bool = True
    has_errors: bool = True


KINDS = {
    "exact": Kind(exact=True),
    "exact, hits and defects": Kind(exact=True, frames=8, hits=0.008, defects=0.01),
    "exact, wrong headers": Kind(exact=True, header_error=0.5),
    "exact, clouds and skies": Kind(exact=True, throughput=(0.85, 1), sky=(80, 200)),
    "exact, lone star": Kind(exact=True, pixels_per_star=np.inf, hits=0.003),
    "one frame": Kind(frames=1),
    "two frames, hits": Kind(frames=2, hits=0.005),
    "rolls, distortion": Kind(roll=180, distortion=3e-5, seeing=(1.7, 1.7)),
    "seeing": Kind(frames=5, seeing=(1.8, 3.0), has_errors=False),
    "well sampled, no WCS": Kind(seeing=(3.5, 4.5), size=144, has_wcs=False, pixels_per_star=900),
    "clouds and seeing": Kind(seeing=(2, 2.8), throughput=(0.82, 1), sky=(100, 400), tilt=10),
    "wrong headers": Kind(frames=3, header_error=3),
    "exposures": Kind(exposure=(30, 300), saturation=2e4),
    "deep, many hits": Kind(frames=12, size=80, hits=0.04),
    "panels": Kind(frames=6, step=75, sky=(90, 130), header_error=0.5, throughput=(0.9, 1)),
    "crowded": Kind(pixels_per_star=40, size=80, seeing=(1.6, 2.0), sky=(90, 130)),
    "large galaxy": Kind(galaxy=2000, sky=(90, 130), hits=0.005),
    "sparse, variable": Kind(pixels_per_star=1500, variable=True, defects=0.01),
    "faint, dark sky": Kind(frames=6, brightest=5e3, sky=(1, 2)),
    "variable, defects": Kind(variable=True, defects=0.04, hits=0.01),
}


def moffats(x0: np.ndarray, y0: np.ndarray, flux: np.ndarray, fwhm: float):
    """Return a sky of stars with the broad wings of seeing, whose Moffat index is 3."""
    square = fwhm**2 / 4 / (2 ** (1 / 3) - 1)

    def sky(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        stars = zip(x0, y0, 2 * flux / (np.pi * square), strict=True)
        return sum(f / (1 + ((x - a) ** 2 + (y - b) ** 2) / square) ** 3 for a, b, f in stars)

    return sky


def make_frames(kind: Kind, seed: int) -> list[CCDData]:
    """Simulate a set."""
    rng, size = np.random.default_rng(seed), kind.size
    offsets = skies.dithers(max(kind.frames, 4), 2, seed)[: kind.frames]
    offsets[:, 0] -= kind.step * (np.arange(kind.frames) // 2)
    rolls = rng.uniform(0, kind.roll, kind.frames) * (np.arange(kind.frames) > 0)
    wcss = skies.dithered_wcs(size, offsets, rolls, sip=kind.distortion)
    width = size + kind.step * (kind.frames // 2 - 1)
    count = int(width * size / kind.pixels_per_star)
    x = np.append(size / 2 + rng.uniform(-9, 9), rng.uniform(0, width, count))
    y = np.append(size / 2 + rng.uniform(-9, 9), rng.uniform(0, size, count))
    flux = kind.brightest * np.append(1, 10 ** (-2 * rng.random(count) ** 0.7))
    space = None if kind.seeing else skies.Stars(x, y, flux)
    galaxy = skies.gaussians(size / 2, size / 3, kind.galaxy * size**2 / 4, size / 5)
    frames = []
    for n, wcs in enumerate(wcss):
        flux[0] = kind.brightest * (rng.uniform(0.6, 1) if kind.variable else 1)
        if space:
            space.stars[0] = (x[0], y[0], flux[0])
        stars = space or moffats(x, y, flux, rng.uniform(*kind.seeing))
        light = sum(skies.through(sky, wcs, (size, size), wcss[0]) for sky in (stars, galaxy))
        tilt = np.tensordot(rng.normal(0, kind.tilt / size, 2), np.indices(light.shape), 1)
        seconds = rng.uniform(*kind.exposure)
        # The reference is clear: a clouded one rightly draws a warning.
        light = light * (rng.uniform(*kind.throughput) if n else 1) + rng.uniform(*kind.sky) + tilt
        (frame,) = skies.observe([light * seconds / 100], rng, 0, meta={"EXPTIME": seconds})
        wcs.wcs.crval += rng.normal(0, kind.header_error, 2) * 0.05 / 3600 * (n > 0)
        frame.wcs = wcs if kind.has_wcs else None
        if np.isfinite(kind.saturation):
            frame.data = np.minimum(frame.data, kind.saturation)
            frame.meta["SATURATE"] = kind.saturation
        frames.append(frame)
    skies.add_cosmic_rays(frames, rng, kind.hits)
    if kind.defects:
        skies.add_defects(frames, rng, kind.defects)
    for frame in () if kind.has_errors else frames:
        frame.uncertainty = None
    return frames


def complaints(kind: Kind, seed: int) -> list[str]:
    """Return the warnings that one set draws, or its refusal."""
    frames = make_frames(kind, seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            combiner = (FourierCombiner if kind.exact else MosaicCombiner)(frames, workers=1)
            combiner.reject_outliers()
            combiner.combine()
        except ValueError as refusal:
            return [f"refused: {refusal}"]
    notes = [
        w for w in caught if w.category is FourierDitherWarning and w.message.rank is Rank.NOTE
    ]
    return [str(w.message) for w in caught if w not in notes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--repeats", type=int, default=5, help="sets of each kind")
    parser.add_argument("--seed", type=int, default=0, help="another gives other sets")
    args, count = parser.parse_args(), 0
    for name in args.kinds:
        for repeat in range(args.repeats):
            found = complaints(
                KINDS[name], 10_000 * args.seed + 100 * [*KINDS].index(name) + repeat
            )
            count += bool(found)
            for message in found:
                print(f"{name}, set {repeat}: {message}", flush=True)
    print(f"{count} of {len(args.kinds) * args.repeats} good sets drew a warning.")


if __name__ == "__main__":
    main()
