"""Combine a simulated field, and compare the result with the truth.

Writes the superimage of four frames, and beside it a PNG that also shows a mosaic of six. A
second run replaces the files of the first, but never any other file.
"""

from __future__ import annotations

import argparse
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import compiling, pictures

if TYPE_CHECKING:
    from astropy.nddata import CCDData
    from numpy.typing import NDArray

    from ..datasets import SimulatedField

_SHAPE = 192
_SEED = 0
_BORDER = 32  # output pixels: the kernel's half-width, within which sources outside the data matter
# A box with errors of pointing, then two long steps that only a mosaic can use.
_OFFSETS = ((0, 0), (2.54, -0.96), (-3.06, 1.47), (0.45, 3.56), (-30.33, -18.67), (-60.67, -37.33))
_BOX = 4  # frames
_INNER = (slice(_BORDER, -_BORDER),) * 2
_SEAM = 4  # output pixels from a frame's edge within which a mosaic lacks some of its samples
_PIXELS_CARD = "FDDEMO"
_PNG_TEXT = {"Software": "fourierdither demo"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("fourierdither_demo.fits"),
        metavar="FILE",
        help="the FITS file to write (default: fourierdither_demo.fits)",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="also replace files that the demo did not write"
    )


def run(args: argparse.Namespace) -> int:
    """Simulate, combine, write and report."""
    from .._io.output.atomic import check_output
    from .._io.output.writing import write_superimage
    from ..datasets import simulate_field
    from .demo_picture import draw

    replace_fits = args.overwrite or _is_our_fits(args.output)
    check_output(args.output, overwrite=replace_fits)
    png = args.output.with_suffix(".png")
    if png == args.output:
        raise ValueError(f"-o names the FITS file, so {png} will not do. The PNG goes beside it.")
    replace_png = args.overwrite or _is_our_png(png)
    check_output(png, overwrite=replace_png)

    field, noiseless = (
        simulate_field(shape=_SHAPE, offsets=_OFFSETS, seed=_SEED, noise=noise)
        for noise in (True, False)
    )
    with compiling.announced():
        superimage = _superimage(field, "float32")
        exact = _superimage(noiseless, "float64")
        mosaic, deep = _mosaic(field)
    superimage.meta[_PIXELS_CARD] = (_checksum(superimage.data), "CRC-32 of the demo's pixels")
    write_superimage(superimage, args.output, overwrite=replace_fits)
    pictures.save(draw(field, superimage, mosaic), png, overwrite=replace_png, metadata=_PNG_TEXT)

    print(
        f"Combined {_BOX} simulated frames of {_SHAPE} x {_SHAPE} pixels "
        "at 2 x 2 subsampling.\n"
        f"Without noise, the largest error is {_error(noiseless, exact, _INNER):.1e} of the "
        "brightest peak.\n"
        f"With noise, the rms error is {_chi(field, superimage):.2f} times the reported "
        "uncertainty.\n"
        f"Made a mosaic of these and {len(_OFFSETS) - _BOX} more, at long steps.\n"
        f"Where all overlap, it is within {_error(field, mosaic, deep):.1%} of the brightest "
        "peak, noise included.\n"
        f"Wrote {args.output} and {png}."
    )
    return 0


def _superimage(field: SimulatedField, dtype: str) -> CCDData:
    from .._combiners.fourier import FourierCombiner

    return FourierCombiner(field.frames[:_BOX], offsets=field.offsets[:_BOX]).combine(dtype=dtype)


def _mosaic(field: SimulatedField) -> tuple[CCDData, NDArray]:
    """Return the mosaic, and where it has every frame."""
    from scipy.ndimage import binary_erosion

    from .._combiners.mosaic import MosaicCombiner

    combiner = MosaicCombiner(field.frames, offsets="wcs", progress=True)
    mosaic, seconds = combiner.combine(), combiner.exposure_map()
    return mosaic, binary_erosion(seconds > 0.99 * seconds.max(), iterations=_SEAM)


def _error(field: SimulatedField, image: CCDData, part: Any) -> float:
    """Return the largest error in a part of an image, over the highest peak there."""
    truth = field.truth(image)[part]
    return float(abs(image.data[part] - truth).max() / truth.max())


def _chi(field: SimulatedField, superimage: CCDData) -> float:
    squares = (superimage.data - field.truth(superimage)) ** 2 / superimage.uncertainty.array
    return float(squares[_INNER].mean() ** 0.5)


def _checksum(pixels: NDArray) -> int:
    return zlib.crc32(pixels.astype(">f4").tobytes())


def _is_our_fits(path: Path) -> bool:
    """Tell whether a file is an earlier demo's, and not merely derived from one."""
    from astropy.io import fits

    from .._core.silence import silenced

    if not path.is_file():
        return False
    try:
        with silenced(), fits.open(path, memmap=False) as hdus:
            return bool(hdus[0].header[_PIXELS_CARD] == _checksum(hdus[0].data))
    except Exception:  # whatever cannot be read is not ours
        return False


def _is_our_png(path: Path) -> bool:
    if not path.is_file():
        return False
    # A PNG's text is stored as keyword, NUL, value, ahead of the pixels.
    with path.open("rb") as stream:
        return b"Software\0" + _PNG_TEXT["Software"].encode() in stream.read(512)
