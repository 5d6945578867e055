"""Files of planted stars, noise, flags and cosmic rays, and the cost of a process on them."""

import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from astropy.wcs import WCS
from scipy.special import erf

COMMAND = (sys.executable, "-m", "fourierdither")
PIXEL = 0.11 / 3600  # degrees
STARS_PER_PIXEL = 4e-4
SKY, READ_NOISE = 60.0, 4.0  # electrons
FLAGGED, HIT = 0.005, 0.008  # shares of the pixels
_HOT_PIXEL = 16
# A star is a core and a halo, each a Gaussian: (share of the flux, sigma in pixels).
_PROFILE = ((0.8, 0.6), (0.2, 1.8))
_REACH = 8


class Cost(NamedTuple):
    seconds: float
    core_seconds: float
    megabytes: float


def camera(size: int, centre: np.ndarray, roll: float) -> WCS:
    wcs, angle = WCS(naxis=2), np.radians(roll)
    wcs.wcs.ctype, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [(size + 1) / 2] * 2
    wcs.wcs.crval = (150, 0) + centre * PIXEL
    wcs.wcs.cd = PIXEL * np.array([[-np.cos(angle), np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return wcs


def star_fluxes(count: int, rng: np.random.Generator) -> np.ndarray:
    return np.exp(rng.uniform(np.log(300), np.log(1e5), count))


def expose(
    wcs: WCS,
    shape: tuple[int, int],
    world: np.ndarray,
    flux: np.ndarray,
    rng: np.random.Generator,
    hits: float = HIT,
    blur: float = 0.0,
) -> dict[str, np.ndarray]:
    """Return the SCI, ERR and DQ arrays of one chip. ``blur`` is a sigma, in pixels."""
    # Far off the chip, the distortion's polynomial cannot be inverted.
    size = np.array(shape[::-1])
    near = (np.abs(wcs.wcs_world2pix(world, 0) - size / 2) < size / 2 + 150).all(axis=1)
    places = wcs.all_world2pix(world[near], 0)
    scene = np.full(np.add(shape, 4 * _REACH), SKY)
    edges = np.arange(-_REACH, _REACH + 2) - 0.5
    for place, total in zip(places, flux[near], strict=True):
        if (np.abs(place - size / 2) < size / 2 + _REACH - 1).all():
            whole = np.rint(place).astype(int)
            x, y = (slice(n + _REACH, n + 3 * _REACH + 1) for n in whole)
            for share, own in _PROFILE:
                sigma = np.hypot(own, blur)
                across, down = np.diff(erf((edges + (whole - place)[:, None]) / sigma / 2**0.5)) / 2
                scene[y, x] += share * total * np.outer(down, across)
    scene = scene[2 * _REACH : -2 * _REACH, 2 * _REACH : -2 * _REACH].astype(np.float32)
    hit = rng.random(shape, np.float32) < hits / 2
    hit[:, 1:] |= hit[:, :-1].copy()
    scene[hit] += np.exp(rng.uniform(np.log(200), np.log(10_000), hit.sum()))
    errors = np.sqrt(scene + np.float32(READ_NOISE**2))
    scene += errors * rng.standard_normal(shape, np.float32)
    flags = (rng.random(shape, np.float32) < FLAGGED) * np.int16(_HOT_PIXEL)
    return {"SCI": scene, "ERR": errors, "DQ": flags}


def cost_of(command: Sequence[object], folder: Path) -> Cost:
    """Run a process in a folder, with its output in the file ``log`` there."""
    start, log = time.perf_counter(), folder / "log"
    with log.open("w") as output:
        child = subprocess.Popen(list(map(str, command)), cwd=folder, stdout=output, stderr=output)
        _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise RuntimeError(f"{command[:4]} failed:\n{log.read_text()[-2000:]}")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes)


def print_costs(costs: Mapping[str, Sequence[Cost]], rival: str) -> None:
    """Print each program's best run, and how many times as long the rival's took."""
    best = {name: min(found) for name, found in costs.items()}
    table = Table(
        rows=[(name, best[rival].seconds / c.seconds, *c) for name, c in best.items()],
        names=("program", f"{rival} / this", "seconds", "core seconds", "peak MB"),
    )
    table.round(2)
    print(f"{os.cpu_count()} cores; the best of {len(costs[rival])}")
    table.pprint_all()
