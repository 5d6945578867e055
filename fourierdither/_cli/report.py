"""What combine and mosaic print about an image that they wrote."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from .result import Result

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from astropy.table import QTable

_SCALED = 0.0005  # a scale nearer to 1 would print as 1.000


def lines(result: Result) -> Iterator[str]:
    """Yield a table of the frames, and what the file holds."""
    from .._combiners.base import Workings

    yield from _frame_table(result.combiner.summary, result)
    if (step := result.image.meta.get("FDSTEP", 1)) > 1:
        yield f"dx and dy count the pixels of one colour, which are {step} raw pixels apart."
    yield from _totals(result)
    yield Workings.of(result.combiner).closing_line
    if result.image.uncertainty is None:
        yield "The frames state no errors: there is no UNCERT, and WHT is from measured noise."
    ny, nx = result.image.shape
    unit = f", in {result.image.unit}" if str(result.image.unit) else ""
    yield f"Wrote {result.path}: {nx} x {ny} pixels{unit}."


def column(heading: str, values: Iterable[float], form: str) -> list[str]:
    """Return a heading and numbers as cells of one width, with a dash for NaN."""
    cells = [heading, *("-" if math.isnan(value) else format(value, form) for value in values)]
    width = max(4, *map(len, cells))
    return [cell.rjust(width) for cell in cells]


def name_column(names: Sequence[str]) -> list[str]:
    """Return the cells of a column of files."""
    cells = ["file", *names]
    return [cell.ljust(max(map(len, cells))) for cell in cells]


def counted(count: int, thing: str) -> str:
    """Return a number with its noun, such as "1 pixel" or "1,200 pixels"."""
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def _frame_table(summary: QTable, result: Result) -> Iterator[str]:
    import numpy as np

    start = [column("frame", range(len(summary)), "d"), name_column(summary["name"])]
    rest = [column("dx", summary["dx"], "z.3f"), column("dy", summary["dy"], "z.3f")]
    if is_mosaic(result):
        rest.append(column("roll", summary["rotation"].value, "z.3f"))
    if (abs(summary["scale"] - 1) > _SCALED).any():
        rest.append(column("scale", summary["scale"], ".3f"))
    if np.isfinite(summary["fwhm"]).any():
        rest.append(column("FWHM", summary["fwhm"], ".2f"))
    if result.rejected is not None:
        rest.append(column("outliers", summary["outliers"], ","))
    if np.isfinite(chi_squares := _chi_squares(result)).any():
        rest.append(column("chi2", chi_squares, ".2f"))
    for k, used in enumerate([True, *summary["used"]]):
        numbers = [cells[k] for cells in rest] if used else ["dropped"]
        yield "  ".join([*(cells[k] for cells in start), *numbers])


def _chi_squares(result: Result) -> list[float]:
    from .._combiners.base import Workings

    workings = Workings.of(result.combiner)
    return workings.prepared.by_input(workings.chi_squares().best, math.nan)


def is_mosaic(result: Result) -> bool:
    """Tell which of the two methods made an image."""
    return bool(result.image.meta["FDMETHOD"] == "mosaic")


def _totals(result: Result) -> Iterator[str]:
    from .._core.errors import percent

    meta, masked = result.image.meta, result.masked
    figure, value = quality(result)
    best = "0 is free of aliases" if is_mosaic(result) else "1 is best"
    yield (
        "Combined {} of {} frames ".format(*result.counts)
        + f"at {meta['FDSUBX']:.4g} x {meta['FDSUBY']:.4g} subsampling; {figure} {value} ({best})."
    )
    if "FDALIGN" in meta:
        yield _alignment(meta)
    if result.rejected is not None:
        yield f"Rejected {counted(result.rejected, 'input pixel')} as outliers."
    yield from _changing_sources(result)
    if masked:
        share = percent(masked / result.image.size)
        if is_mosaic(result):
            rest = f"mosaic ({share}): outside the frames, or where none has good data"
        else:
            rest = f"superimage ({share})"
        yield f"Masked {counted(masked, 'pixel')} of the {rest}."


def _alignment(meta: Header) -> str:
    from .._nddata.headers import unescape

    by = "the moving target" if "FDTARGRA" in meta else counted(meta["FDALSTAR"], "star")
    facts = [f"rms {meta['FDALRMS']:.3f} px"] if "FDALRMS" in meta else []
    if "FDALDX" in meta:
        facts.insert(0, f"shift ({meta['FDALDX']:z.3f}, {meta['FDALDY']:z.3f}) px")
    return f"Aligned to {unescape(meta['FDALIGN'])} by {by}: {', '.join(facts)}."


def _changing_sources(result: Result) -> Iterator[str]:
    sources = result.combiner.sources
    varies, moves, removed = (int(sources[name].sum()) for name in ("varies", "moves", "removed"))
    if varies + moves + removed:
        yield (
            f"Sources that vary: {varies:,}; that move: {moves:,}; that were removed: {removed:,}. "
            "The SOURCES extension lists them."
        )


def quality(result: Result) -> tuple[str, str]:
    """Return the name and the value of the one figure that says how well the dithers served."""
    if not is_mosaic(result):
        return "noise amplification", f"{result.image.meta['FDNOISE']:.2f}"
    return "median leakage", f"{result.leakage:.3f}"
