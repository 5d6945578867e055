"""From files to a written mosaic, or to one of each filter and colour."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import flags, messages
from .parts import Part, filters
from .result import Cards, Result, reject_outliers

if TYPE_CHECKING:
    from astropy.nddata import CCDData

    from .._combiners.mosaic import MosaicCombiner
    from .._combiners.siblings import Sibling

# A frame with its errors and mask takes up to about this many times its compressed size.
_UNPACKING = 8


@dataclass
class _Member:
    """A part's combiner, or else why it has none, and the warnings that it has drawn so far."""

    combiner: MosaicCombiner | None = None
    error: Exception | None = None
    warnings: list[Warning | str] = field(default_factory=list)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Keep warnings and a refusal for later, so that they are said under this part's name."""
        with warnings.catch_warnings(record=True) as caught:
            try:
                yield
            except messages.REFUSALS as error:
                self.combiner, self.error = None, error
            finally:
                self.warnings += [one.message for one in caught]

    def finished(self) -> MosaicCombiner:
        """Issue what was kept, and return the combiner."""
        for warning in self.warnings:
            warnings.warn(warning, stacklevel=1)
        if self.error is not None:
            raise self.error
        assert self.combiner is not None
        return self.combiner


@dataclass
class MosaicMaker:
    """Makes the mosaic of ``args.files``, or one of each filter and colour, all on one grid."""

    args: argparse.Namespace
    progress: bool = True
    cards: Cards = field(default_factory=dict)
    """More cards for the header."""
    _parts: list[Part] = field(default_factory=list, init=False)
    _members: dict[Part, _Member] = field(default_factory=dict, init=False)

    def parts(self) -> list[Part]:
        """Return what to make an image of."""
        if self.args.like and self.args.subsample != flags.SUBSAMPLE:
            raise ValueError("--like sets the size of the pixels, so leave out --subsample.")
        self._parts = filters(self.args)
        return self._parts

    def write(self, part: Part, path: Path) -> Result:
        """Read the frames, combine them, and write the mosaic with its maps."""
        from .._combiners.mosaic import write_mosaic

        args = self.args
        self._members = self._members or self._prepare_all()
        combiner = self._members.pop(part).finished()
        keywords = {name: getattr(args, name) for name in ("conserve_flux", "dtype", "overwrite")}
        written = write_mosaic(combiner, path, self.cards, **keywords)
        return Result(path, written.stand_in, combiner, written.masked, written.median_leakage)

    def _prepare_all(self) -> dict[Part, _Member]:
        """Align every part to the first that can be made, and give all of them its grid."""
        from .._combiners.mosaic import as_sibling, put_on_grid

        members = {part: _Member() for part in self._parts}
        siblings: dict[Part, Sibling] = {}
        for part, member in members.items():
            with member.working():
                member.combiner = self._combiner(part, siblings)
                siblings[part] = as_sibling(member.combiner)
        if not siblings:
            return members
        lead, first = next(iter(siblings.items()))
        # The colours of one set of exposures cover the same field.
        others = [one for part, one in siblings.items() if part.files != lead.files]
        is_chosen = self.args.like or self.args.size is not None
        grid = (
            first.grid_with(others, self.args.subsample) if others and not is_chosen else first.grid
        )
        for part, sibling in siblings.items():
            member = members[part]
            with member.working():
                assert member.combiner is not None
                put_on_grid(member.combiner, first.grid_for(sibling, grid))
                reject_outliers(member.combiner, self.args)
        if len(siblings) > 1 and str(self.args.target_psf) == "widest":
            _share_widest_psf(members)
        return members

    def _combiner(self, part: Part, earlier: dict[Part, Sibling]) -> MosaicCombiner:
        """Return a part's combiner, aligned to the ``earlier`` ones."""
        from .._combiners.mosaic import MosaicCombiner
        from .._combiners.siblings import best_stars
        from .._io.formats.grids import read_grid
        from .._preparation.anchors import Anchors

        args = argparse.Namespace(
            **vars(self.args) | {"files": list(part.files or self.args.files)}
        )
        wcs, shape = read_grid(args.like) if args.like else (None, None)
        lazy = reads_in_parts(self.args)
        frames = flags.load_frames(
            args, lazy=lazy, hdu=part.hdu, color=part.color, progress=self.progress
        )
        keywords = flags.combiner_keywords(args, frames) | {"target_psf": args.target_psf}
        if part.color:
            keywords |= for_color(keywords, frames)
        if not earlier:
            keywords["align_to"] = Anchors(args.align_to, like=args.like)
        else:
            lead, first = next(iter(earlier.items()))
            is_other_filter = part.files != lead.files
            if is_other_filter:  # the part that was chosen, and a FWHM, are in the first's pixels
                keywords |= {"position": None, "size": None}
                if isinstance(args.target_psf, float):
                    keywords["target_psf"] = first.width_for(frames[0], args.target_psf)
            if args.align_to or (is_other_filter and args.offsets != "wcs"):
                stars = best_stars({one.tag: sibling for one, sibling in earlier.items()})
                keywords["align_to"] = Anchors(args.align_to, sibling=stars)
        return MosaicCombiner(frames, **keywords, wcs=wcs, shape=shape, progress=self.progress)


def _share_widest_psf(members: dict[Part, _Member]) -> None:
    """Give every mosaic the PSF of the one whose peak is lowest. They are on one grid."""
    from .._combiners.mosaic import match_psf, own_psf
    from .._combiners.target_psf import TargetImage
    from .._core.errors import warn

    found = {}
    for part, member in members.items():
        with member.working():
            if member.combiner is not None and (psf := own_psf(member.combiner)) is not None:
                found[part] = member.combiner, psf
            elif member.combiner is not None:
                warn("no star shows this image's PSF, so it is not matched to the others'.")
    widest = min(found, key=lambda part: found[part][1].max(), default=None)
    for part, (combiner, _) in found.items():
        if widest is not None and part != widest:
            match_psf(combiner, TargetImage(widest.tag, found[widest][1]))


def reads_in_parts(args: argparse.Namespace) -> bool:
    """Compressed files have to be unpacked whole anyway, so they are held if there is room."""
    from .._core.memory import total_memory
    from .._io.output.hdu_output import is_compressed

    if getattr(args, "scheduler", None) or not any(is_compressed(path.name) for path in args.files):
        return True
    return _UNPACKING * sum(path.stat().st_size for path in args.files) > total_memory() / 2


def for_color(keywords: dict[str, Any], frames: Sequence[CCDData]) -> dict[str, Any]:
    """Restate keywords that count raw frames and their pixels for the frames of one colour."""
    import numpy as np

    from .._nddata.exposures import exposure_numbers, raw_sampling
    from .._preparation import arguments

    exposures = exposure_numbers(frames)
    count = max(exposures) + 1
    reference = exposures.index(arguments.reference(keywords["reference"], count))
    step, *first = raw_sampling(frames[reference].meta)
    changed: dict[str, Any] = {"reference": reference}
    for name in ("weights", "scaling", "background"):
        if isinstance(keywords[name], list):
            if len(keywords[name]) != count:
                raise ValueError(f"--{name} has {len(keywords[name])} numbers for {count} frames.")
            changed[name] = [keywords[name][n] for n in exposures]
    if isinstance(keywords.get("target_psf"), float):
        changed["target_psf"] = keywords["target_psf"] / step
    if keywords["position"] is not None:
        changed["position"] = tuple(np.subtract(keywords["position"], first) / step)
    if keywords["size"] is not None:
        changed["size"] = tuple(-(-np.broadcast_to(keywords["size"], 2) // step))
    if not isinstance(keywords["offsets"], str):
        sites = np.array([raw_sampling(frame.meta)[1:] for frame in frames])
        changed["offsets"] = (keywords["offsets"] - sites) / step
    return changed
