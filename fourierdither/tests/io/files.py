"""Small FITS files laid out as each instrument's are."""

import itertools

import numpy as np
from astropy.io import fits

from ..wcs_examples import CARDS

SHAPE = (12, 17)
_SEEDS = itertools.count()


def pixels(shape=SHAPE):
    """Return an image unlike any other, so that no two files are copies."""
    return np.random.default_rng(next(_SEEDS)).uniform(50, 150, shape).astype("f4")


def each_flag(dtype="i2", shape=SHAPE):
    """Return flags in which the n-th pixel has the n-th bit alone."""
    size = np.dtype(dtype).itemsize
    flags = np.zeros(shape, f"u{size}")
    flags.flat[: 8 * size] = [1 << bit for bit in range(8 * size)]
    return flags.view(dtype)


def accepted_bits(frame, count=16):
    return {1 << bit for bit in range(count) if not frame.mask.flat[bit]}


def image(name, data, ver=1, **cards):
    return fits.ImageHDU(data, fits.Header(cards), name=name, ver=ver)


def write(path, *extensions, data=None, **cards):
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.HDUList([fits.PrimaryHDU(data, fits.Header(cards)), *extensions]).writeto(path)
    return path


def plain(path, **cards):
    return write(path, data=pixels(), **cards)


def imset(ver=1, unit="ELECTRONS", flags="i2", **cards):
    return [
        image("SCI", pixels(), ver, BUNIT=unit, **CARDS["SIP"] | cards),
        image("ERR", pixels(), ver),
        image("DQ", each_flag(flags), ver),
    ]


def with_raw_cards(path, *images):
    """Write a file with cards that astropy would not write."""
    plain(path, **{f"SPARE{index}": 0 for index in range(len(images))})
    content = path.read_bytes()
    for index, text in enumerate(images):
        start = content.index(f"SPARE{index}".encode())
        content = content[:start] + text.encode("latin-1").ljust(80) + content[start + 80 :]
    path.write_bytes(content)
    return path
