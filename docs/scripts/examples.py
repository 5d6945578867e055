"""The pictures of the guides, and checks that their text still matches the program."""

import ast
import io
import re
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import PLANETARY, SCRIPTS, observe, on_grid, record, run_page, show, stamp
from matplotlib.colors import LogNorm

import fourierdither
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


def _check_quotations():
    """Fail the build unless each message that the page on limits quotes is in the source."""
    page = (SCRIPTS.parent / "limits.rst").read_text(encoding="utf-8")
    package = Path(fourierdither.__file__).parent
    texts = [
        node.value
        for path in package.rglob("*.py")
        if "tests" not in path.relative_to(package).parts
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    quoted = re.findall(r'"(.*?)"', "".join(re.findall(r'^   \* - ".*', page, re.M)))
    if gone := [words for words in quoted if not any(words in text for text in texts)]:
        raise ValueError(f"limits.rst quotes {gone}, which no message has any longer.")


def planes():
    superimage = run_page("getting_started.rst")["superimage"]
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="compressed")
    corner = np.s_[:70, :70]
    for ax, values, title, unit in (
        (axes[0], superimage.data[corner], "Image, in one corner", "electrons"),
        (axes[1], superimage.uncertainty.array[corner], "Variance", "electrons²"),
    ):
        floor = 0.6 * np.median(values)
        shown = ax.imshow(values.clip(floor), origin="lower", norm=LogNorm(floor), cmap="magma")
        figure.colorbar(shown, ax=ax, label=unit)
        ax.set_title(title)
    axes[2].imshow(superimage.mask[corner], origin="lower", cmap="Reds", vmin=0, vmax=1.5)
    axes[2].set_title("Mask")
    plt.setp(axes, xlabel="x (output pixels)")
    axes[0].set_ylabel("y (output pixels)")


def photometry():
    page = run_page("photometry.rst")
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="compressed")
    image, found = page["image"].data, page["found"]
    shown = axes[0].imshow(image, origin="lower", norm=LogNorm(15, 3000), cmap="magma")
    axes[0].scatter(found["x"], found["y"], s=120, facecolors="none", edgecolors="cyan", lw=0.6)
    axes[0].set(title="The mosaic, and what sep found", ylabel="y (output pixels)")
    figure.colorbar(shown, ax=axes[0], label="electrons")
    shown = axes[1].imshow(page["weight"], origin="lower", vmin=0)
    axes[1].set_title("WHT")
    figure.colorbar(shown, ax=axes[1], label="1 / electrons$^2$")
    plt.setp(axes, xlabel="x (output pixels)")


def failures():
    _check_quotations()
    star, offsets = (32.2, 31.9), np.array([(0, 0), (0.55, 0), (0.05, 0.5), (0.5, 0.45)])
    good = observe([(*star, 1e5, 0)], 64, offsets)
    odd_frames = {
        "As the method assumes": good,
        "One offset wrong by 0.2 px": observe([(*star, 1e5, 0)], 64, offsets + 0.2 * np.eye(2)[0]),
        "One frame 30% fainter": observe([(*star, 7e4, 0)], 64, offsets),
        "One frame blurred, 0.5 px rms": observe(
            [(*star, 1e5, 0)], 64, offsets, (PLANETARY[0], 0.5)
        ),
    }
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="compressed")
    for ax, (title, odd) in zip(axes, odd_frames.items(), strict=True):
        with warnings.catch_warnings(action="ignore", category=FourierDitherWarning):
            frames = [*good.frames[:3], odd.frames[3]]
            image = FourierCombiner(
                frames, offsets=offsets, weights=None, background=None
            ).combine()
        truth = good.truth(image)
        error = 100 * stamp(image.data - truth, *on_grid(good, image, *star), 8) / truth.max()
        shown = show(ax, error, title, 2, cmap="RdBu_r", vmin=-20, vmax=20)
    figure.colorbar(shown, ax=axes, label="error (% of the peak)", extend="both", pad=0.02)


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
