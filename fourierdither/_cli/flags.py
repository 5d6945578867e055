"""The flags that commands share, and their translation into the library's arguments."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import values

if TYPE_CHECKING:
    from astropy.nddata import CCDData

SUBSAMPLE = 2

_PAIR_FLAGS = ("--subsample", "--size")
_OFFSET_METHODS = ("auto", "wcs", "xcorr")
_READING = ("hdu", "unit", "good_flags", "gain", "read_noise", "allow_mixed")
_PLAIN_KEYWORDS = (
    *("subsample", "align_to", "reference", "size"),
    *("weights", "scaling", "background", "saturation", "workers"),
)


def join_pairs(words: Sequence[str]) -> list[str]:
    """Rewrite ``--subsample 2 3`` as ``--subsample 2,3``.

    argparse has no "one or two values", and its "one or more" would swallow file names.
    """
    joined: list[str] = []
    for word in words:
        after_first = len(joined) > 1 and joined[-2] in _PAIR_FLAGS and joined[-1].isdecimal()
        if after_first and word.isdecimal() and "--" not in joined:
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined


def add_files(parser: argparse.ArgumentParser) -> None:
    """Add the frames, as ``args.files``."""
    parser.add_argument(
        "files", nargs="+", metavar="FILES", help="FITS files, a folder, a pattern or an @list"
    )


def add_reading(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `read_frames`."""
    add = parser.add_argument_group("reading").add_argument
    add("--hdu", type=values.hdu, help="the extension or chip to read, such as 1 or SCI,2")
    add("--unit", help="the unit of the pixels, in place of the header's BUNIT")
    add(
        "--good-flags",
        type=values.bit_flags,
        metavar="BITS",
        help="data-quality bits that do not mask a pixel, such as 16,64 (default: by instrument)",
    )
    add("--gain", type=values.positive, help="electrons per count, for files without errors")
    add(
        "--read-noise",
        type=values.not_negative,
        metavar="ELECTRONS",
        help="read noise, for files without errors",
    )
    add(
        "--allow-mixed",
        action="store_true",
        help="put frames of different filters, detectors or gain settings into one image",
    )


def add_outputs(parser: argparse.ArgumentParser, default: str) -> None:
    """Add the flags that name the files to write."""
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        default=Path(default),
        metavar="FILE",
        help=f"the FITS file to write (default: {default})",
    )
    add("--overwrite", action="store_true", help="replace existing outputs")
    add("--plot", type=Path, metavar="FILE.png", help="also draw a sheet of diagnostics")
    add(
        "--save-outliers",
        type=Path,
        metavar="FILE",
        help="also write the rejected pixels to this FITS file, as a mask for each frame",
    )


def add_geometry(parser: argparse.ArgumentParser, *, exact: bool, mosaic: bool) -> None:
    """Add the flags that place the frames and the output grid, for either method or both."""
    add = parser.add_argument_group("geometry").add_argument
    forms = ["a whole K or KY KX for combine"] * exact + ["any positive K for a mosaic"] * mosaic
    add(
        "--subsample",
        type=values.subsample(pairs=exact, fractions=mosaic),
        default=SUBSAMPLE,
        metavar="K",
        help=f"output pixels along an input pixel's side: {', or '.join(forms)} (default: 2)",
    )
    if mosaic:
        add("--like", type=Path, metavar="FILE", help="put the mosaic on this image's grid")
        add(
            "--target-psf",
            type=values.target_psf,
            default="auto",
            metavar="PSF",
            help="the mosaic's PSF: auto (default), widest, a FWHM such as 2.5 (pixels) or "
            "0.2arcsec, or an earlier mosaic's file",
        )
    add(
        "--offsets",
        default="auto",
        metavar="HOW",
        help="auto (default), wcs, xcorr, or a table with columns dx, dy and optionally file",
    )
    add(
        "--align-to",
        type=Path,
        metavar="FILE",
        help="correct the WCS by this catalogue of stars, such as Gaia's, or by this image's stars",
    )
    add(
        "--reference",
        type=values.index,
        default=0,
        metavar="INDEX",
        help="the frame, counted from 0, that sets the grid, exposure and sky (default: 0)",
    )
    add(
        "--position",
        type=values.number,
        nargs=2,
        metavar=("X", "Y"),
        help="the centre of a part of the reference frame, in pixels from 0",
    )
    add("--size", type=values.count_or_pair, help="the size of that part in pixels, as N or NY NX")
    if not exact:
        return
    add(
        "--max-rotation",
        type=values.not_negative,
        metavar="DEG",
        help="the largest roll from the reference to accept (default: 0.01)",
    )
    add(
        "--on-rotation",
        choices=("raise", "drop"),
        default="raise",
        help="stop at a frame rolled by more (default), or go on without it",
    )


def add_levels(parser: argparse.ArgumentParser) -> None:
    """Add the flags that weight the frames and bring them to one exposure and sky."""
    add = parser.add_argument_group(
        "levels", "The first three also take none, or a number per frame, such as 1,1,0.5,1."
    ).add_argument
    for flag, default, meaning in (
        ("--weights", "auto", "1 / typical variance"),
        ("--scaling", "auto", "bring each frame to the reference's exposure and throughput"),
        ("--background", "match", "bring each sky to the reference's"),
    ):
        add(
            flag,
            type=values.per_frame(default),
            default=default,
            metavar="HOW",
            help=f"{default} (default): {meaning}",
        )
    add(
        "--saturation",
        type=values.saturation,
        default="auto",
        metavar="LEVEL",
        help="mask pixels at or above this value; auto (default) finds it, and none masks none",
    )


def add_combining(parser: argparse.ArgumentParser, *, exact: bool) -> None:
    """Add the flags of outlier rejection and of the result, and those of the exact method."""
    add = parser.add_argument_group("combining").add_argument
    add(
        "--no-reject-outliers",
        dest="reject_outliers",
        action="store_false",
        help="leave cosmic rays and other outliers in",
    )
    add(
        "--threshold",
        type=values.positive,
        default=5.0,
        metavar="SIGMA",
        help="how far off a pixel must be to count as an outlier (default: 5)",
    )
    add(
        "--conserve-flux",
        action=argparse.BooleanOptionalAction,
        help="keep sums, or with --no-, pixel values (default: by the unit)",
    )
    add("--dtype", choices=("float32", "float64"), help="of the output (default: by the frames)")
    if not exact:
        return
    add(
        "--method",
        choices=("local", "global"),
        default="local",
        help="local (default) follows distortion; global is the paper's whole-frame transform",
    )
    add("--rectify", action="store_true", help="resample to north up, without distortion")


def add_workers(parser: argparse.ArgumentParser) -> None:
    """Add ``--workers``."""
    parser.add_argument(
        "--workers", type=values.count, metavar="N", help="cores to use (default: all)"
    )


def load_frames(args: argparse.Namespace, *, lazy: bool = False, **overrides: Any) -> list[CCDData]:
    """Read ``args.files`` as the reading flags say. ``overrides`` replace flags, such as hdu.

    With ``lazy``, the pixels stay in their files.
    """
    from .._io.reading import open_frames, read_frames

    keywords = {name: getattr(args, name) for name in _READING}
    return (open_frames if lazy else read_frames)(args.files, **(keywords | overrides))


def offsets_table(args: argparse.Namespace) -> Path | None:
    """Return the table that ``--offsets`` names, if it names one."""
    if args.offsets in _OFFSET_METHODS:
        return None
    if not Path(args.offsets).exists():
        raise FileNotFoundError(
            f"--offsets {args.offsets} is not auto, wcs or xcorr, and there is no such file"
        )
    return Path(args.offsets)


def combiner_keywords(args: argparse.Namespace, frames: Sequence[CCDData]) -> dict[str, Any]:
    """Return the keywords that both combiners take."""
    keywords = {name: getattr(args, name) for name in _PLAIN_KEYWORDS}
    keywords["offsets"] = _offsets(args, frames)
    keywords["position"] = None if args.position is None else tuple(args.position)
    return keywords


def rotation_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords that only `FourierCombiner` takes."""
    limit = {} if args.max_rotation is None else {"max_rotation": args.max_rotation}
    return {"on_rotation": args.on_rotation, **limit}


def _offsets(args: argparse.Namespace, frames: Sequence[CCDData]) -> Any:
    table = offsets_table(args)
    if table is None:
        return args.offsets

    from .._io.lists.offsets import read_offsets
    from .._nddata.exposures import exposure_numbers, raw_sampling
    from .._nddata.headers import frame_name

    names = [frame_name(frame.meta) for frame in frames]
    if raw_sampling(frames[0].meta).step == 1:
        return read_offsets(table, names)
    # The two green frames of a colour camera share the row of their exposure.
    exposures = exposure_numbers(frames)
    firsts = [names[exposures.index(n)] for n in range(max(exposures) + 1)]
    return read_offsets(table, firsts)[exposures]
