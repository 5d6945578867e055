"""Combine any frames into a mosaic: one or many, with any steps, rolls, chips and distortion.

Outliers such as cosmic rays are rejected first. All chips go into one file, with its PSF, its
weights and its flags as extensions. Several filters are aligned together and put on one grid, as
NAME_<filter>.fits. Raw colour frames give NAME_r.fits, NAME_g.fits, NAME_b.fits and NAME_rgb.fits.
"""

from __future__ import annotations

import argparse

from . import cluster, flags, outputs
from .mosaic_pipeline import MosaicMaker


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    flags.add_files(parser)
    flags.add_outputs(parser, "mosaic.fits")
    flags.add_workers(parser)
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="share the work out on this dask.distributed cluster"
    )
    flags.add_reading(parser)
    flags.add_geometry(parser, exact=False, mosaic=True)
    flags.add_levels(parser)
    flags.add_combining(parser, exact=False)


def run(args: argparse.Namespace) -> int:
    """Make the mosaic, or one of each filter and colour."""
    with cluster.sharing_work(args.scheduler):
        return outputs.write_all(MosaicMaker(args))
