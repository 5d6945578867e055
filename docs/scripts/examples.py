"""The pictures of the pages on planning and analysis."""

import io
import re
import warnings
from contextlib import redirect_stdout

import matplotlib.pyplot as plt
import numpy as np
from common import SCRIPTS, record

from fourierdither import DitherPattern, FourierCombiner, FourierDitherWarning, plotting
from fourierdither._analysis.planning import named_pattern, propose_pattern
from fourierdither._cli import main
from fourierdither.datasets import simulate_field


def _check_transcripts():
    """Fail the build unless each command on the planning page prints what the page shows."""
    page = (SCRIPTS.parent / "planning.rst").read_text(encoding="utf-8")
    for command, shown in re.findall(r"^   \$ fourierdither (.*)\n((?:   .*\n|\n)+)", page, re.M):
        with redirect_stdout(io.StringIO()) as printed:
            main(command.split())
        if printed.getvalue().split() != shown.split():
            raise ValueError(f"fourierdither {command} now prints:\n{printed.getvalue()}")


def phases():
    _check_transcripts()
    _, axes = plt.subplots(1, 2, figsize=(10, 5.2), layout="constrained")
    patterns = {
        "Hubble Deep Field, WF2": DitherPattern(named_pattern("HDF_F606W_WF2")),
        "proposed for 7 frames": DitherPattern(propose_pattern(7, (2, 2))),
    }
    for ax, (name, pattern) in zip(axes, patterns.items(), strict=True):
        plotting.plot_phases(pattern, ax)
        ax.set_title(f"{name}: amplification {pattern.noise_amplification:.2f}")


def aliasing():
    _, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    field = simulate_field(9, subsample=3, noise=False)
    rows = [["K", "FDALIAS", "warning", "largest error, over the brightest peak"]]
    for ax, k in zip(axes, (2, 3), strict=True):
        with warnings.catch_warnings(
            record=True, action="always", category=FourierDitherWarning
        ) as caught:
            image = FourierCombiner(field.frames, subsample=k, offsets=field.offsets).combine()
        plotting.plot_spectrum(image, ax).set_title(f"K = {k}", pad=10)
        truth = field.truth(image)
        error = np.abs(image.data - truth)[24 * k : -24 * k, 24 * k : -24 * k].max() / truth.max()
        rows.append(
            [str(k), f"{image.meta['FDALIAS']:.2f}", "yes" if caught else "no", f"{error:.0e}"]
        )
    record("aliasing", rows)


def summary():
    frames = simulate_field(8, shape=160).frames
    rng = np.random.default_rng(0)
    for frame in frames:
        frame.data[tuple(rng.integers(0, 160, (2, 25)))] += rng.uniform(300, 5000, 25)
    combiner = FourierCombiner(frames, offsets="wcs")
    combiner.reject_outliers()
    plotting.plot_summary(combiner, combiner.combine(), plt.figure())
