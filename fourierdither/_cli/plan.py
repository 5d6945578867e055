"""Judge or propose a dither pattern, and find the K that a camera needs.

The noise amplification is the superimage's noise over that of an ideal pattern: 1 is best.
"""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

from . import pictures, values

if TYPE_CHECKING:
    import numpy as np
    from astropy.units import Quantity
    from numpy.typing import NDArray

_USUAL_SUBSAMPLES = ((2, 2), (3, 3), (4, 4))
# Each flag that describes the optics, and the unit of a bare number.
_OPTICS = {"aperture": "m", "wavelength": "nm", "pixel_scale": "arcsec"}
_MAX_FRAMES = 2000  # far above any real pattern; proposing one takes time as the square


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument_group("the pattern").add_mutually_exclusive_group().add_argument
    add(
        "--offsets",
        nargs="+",
        metavar="DX,DY",
        help="offsets in pixels, such as 0,0 0.5,0 0,-0.5 0.5,0.5, or a table with columns dx, dy",
    )
    add("--pattern", metavar="NAME", help="a standard pattern, such as WFC3-UVIS-DITHER-BOX")
    add("--frames", type=values.count, metavar="N", help="propose a pattern of this many frames")
    add("--list", action="store_true", help="list the standard patterns")
    add = parser.add_argument_group("the optics", "Give all three to learn K.").add_argument
    add("--aperture", metavar="D", help="the telescope's diameter, in metres or such as 20cm")
    add("--wavelength", metavar="L", help="the shortest that matters, in nm or such as 1.6um")
    add("--pixel-scale", metavar="P", help="a pixel's width, in arcseconds or such as 31mas")
    add = parser.add_argument
    add(
        "--subsample",
        type=values.count_or_pair,
        metavar="K",
        help="the K, or KY KX, to propose and plot for (default: what the optics need, or 2)",
    )
    add(
        "--pointing-error",
        type=values.not_negative,
        default=0.05,
        metavar="PX",
        help="the rms error of each offset on each axis, in pixels (default: 0.05)",
    )
    add("--plot", type=Path, metavar="FILE.png", help="draw the sub-pixel phases")
    add("--overwrite", action="store_true", help="replace the plot if it exists")


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    from .._analysis.planning import NAMED_PATTERNS
    from .._elimination.phases import subsample_pair

    if args.list:
        for name, steps in NAMED_PATTERNS.items():
            print(f"{name:24}{len(steps)} frames")
        return 0
    if args.plot:
        pictures.check_format(args.plot)
    needed = _report_optics(args)
    if needed is not None and (args.frames or args.pattern or args.offsets):
        print()
    subsample = subsample_pair(args.subsample or needed or 2)
    if args.frames and not args.subsample and args.frames < math.prod(subsample):
        _report_mosaic_pattern(args, subsample)
        return 0
    offsets = _offsets(args, subsample)
    if offsets is None:
        if needed is None or args.plot:
            raise ValueError(
                "give a pattern with --offsets, --pattern or --frames"
                + ("." if args.plot else ", or --aperture, --wavelength and --pixel-scale.")
            )
        return 0
    _report_offsets(offsets)
    _report_noise(offsets, subsample, args.pointing_error)
    if args.plot:
        _plot(offsets, subsample, args)
    return 0


def _report_mosaic_pattern(args: argparse.Namespace, subsample: tuple[int, int]) -> None:
    """Propose a pattern of fewer frames than the exact method needs."""
    from .._analysis.planning import even_pattern, finest_subsample

    offsets = even_pattern(args.frames)
    _report_offsets(offsets)
    ky, kx = finest_subsample(args.frames)
    print(
        f"\nAt K = {subsample[0]}, combine needs {math.prod(subsample)} frames. This pattern is "
        "for 'fourierdither mosaic', which\ncancels as much of the aliasing as fewer frames allow."
    )
    if kx > 1:
        print(
            f"For an exact result at {kx} x {ky} subsampling, add --subsample {ky} {kx} to this "
            "command."
        )
    if args.plot:
        _plot(offsets, subsample, args)


def _report_optics(args: argparse.Namespace) -> int | None:
    """Print and return the K that the optics need, if they are given."""
    from .._analysis.planning import optical_cutoff, sufficient_subsample
    from .._elimination.phases import MAX_SUBSAMPLE

    missing = [_flag(name) for name in _OPTICS if getattr(args, name) is None]
    if len(missing) == len(_OPTICS):
        return None
    if missing:
        raise ValueError(f"finding K takes {' and '.join(missing)} too.")
    aperture, wavelength, pixel = (_quantity(name, getattr(args, name)) for name in _OPTICS)
    cutoff = optical_cutoff(aperture, wavelength, pixel)
    k = sufficient_subsample(cutoff)
    optics = f"{aperture:g} at {wavelength:g} on pixels of {pixel:g}"
    if k > MAX_SUBSAMPLE:
        raise ValueError(
            f"an aperture of {optics} would need K = {k}, and the most is {MAX_SUBSAMPLE}. Check "
            "the units. If seeing sets the resolution, K is about 2.5 over the FWHM in pixels."
        )
    print(f"An aperture of {optics} passes up to {cutoff:.2f} cycles per pixel.")
    if k == 1:
        print("K = 1 removes all aliasing: single frames are well sampled.")
    else:
        print(f"K = {k} removes all aliasing, and takes at least {k * k} frames.")
    return k


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _quantity(name: str, text: str) -> Quantity:
    import astropy.units as u

    unit = u.Unit(_OPTICS[name])
    try:
        value = u.Quantity(text)
    except (TypeError, ValueError):
        value = u.Quantity(float("nan"))
    if value.unit == u.one:
        value = value * unit
    if not (value.isscalar and value.unit.is_equivalent(unit) and 0 < value.value < float("inf")):
        raise ValueError(f"{_flag(name)} {text} is not a positive number of {unit} or a like unit.")
    return value


def _offsets(args: argparse.Namespace, subsample: tuple[int, int]) -> NDArray[np.float64] | None:
    import numpy as np

    from .._analysis.planning import named_pattern, propose_pattern
    from .._io.lists.offsets import read_offsets

    if args.pattern is not None:
        return named_pattern(args.pattern)
    if args.frames is not None:
        if args.frames > _MAX_FRAMES:
            raise ValueError(f"--frames is limited to {_MAX_FRAMES}; repeat a shorter pattern.")
        return propose_pattern(args.frames, subsample)
    if args.offsets is None:
        return None
    if len(args.offsets) == 1 and Path(args.offsets[0]).exists():
        return np.asarray(read_offsets(args.offsets[0]))
    return np.array([_pair(word) for words in args.offsets for word in words.split()])


def _pair(text: str) -> tuple[float, float]:
    try:
        dx, dy = map(values.number, text.split(","))
    except (ValueError, argparse.ArgumentTypeError):
        raise ValueError(
            f"--offsets {text} is neither a pair such as 0.5,-1.5 nor a file that exists."
        ) from None
    return dx, dy


def _report_offsets(offsets: NDArray[np.float64]) -> None:
    print(f"{'frame':>5}{'dx':>10}{'dy':>10}{'phase x':>10}{'phase y':>10}")
    for index, offset in enumerate(offsets):
        phase = (offset - offsets[0]).round(3) % 1
        print(f"{index:5}" + "".join(f"{value:z10.3f}" for value in (*offset, *phase)))


def _report_noise(offsets: NDArray[np.float64], subsample: tuple[int, int], error: float) -> None:
    import numpy as np

    from .._analysis.planning import forecast
    from .._elimination.pattern import explain_degeneracy
    from .._elimination.phases import DEGENERATE, POOR, noise_amplification
    from .messages import as_flags

    print(f"\nNoise amplification, as planned and with pointing errors of {error:g} px:")
    print(f"{'K':>5}{'planned':>10}{'median':>10}{'95%':>10}")
    for ky, kx in sorted({*_USUAL_SUBSAMPLES, subsample}):
        label = f"{ky}" if ky == kx else f"{ky} {kx}"
        if len(offsets) < ky * kx:
            print(f"{label:>5}   needs {ky * kx} frames")
            continue
        result = forecast(offsets, (ky, kx), error)
        figures = "".join(
            f"{figure:10.2f}" if figure <= DEGENERATE else f"{f'> {DEGENERATE:g}':>10}"
            for figure in (result.planned, result.median, result.percentile_95)
        )
        verdict = "degenerate" if result.planned > DEGENERATE else "poor"
        print(f"{label:>5}{figures}" + (f"   {verdict}" if result.planned > POOR else ""))
    weights = np.ones(len(offsets))
    if noise_amplification(offsets, subsample, weights) > DEGENERATE:
        advice = as_flags(explain_degeneracy(offsets, subsample, weights))
        print(f"\n{advice[0].upper()}{advice[1:]}")


def _plot(
    offsets: NDArray[np.float64], subsample: tuple[int, int], args: argparse.Namespace
) -> None:
    from matplotlib.figure import Figure

    from .._analysis.drawing import draw_phases

    figure = Figure(figsize=(5, 5.4), layout="constrained")
    draw_phases(figure.add_subplot(), offsets, subsample)
    pictures.save(figure, args.plot, overwrite=args.overwrite, dpi=120)
