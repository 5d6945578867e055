"""The pictures of the pages on mosaics, and of the idea behind them."""

import matplotlib.pyplot as plt
import numpy as np
from common import observe, on_grid, run_page, show, stamp
from matplotlib.colors import LogNorm

from fourierdither import MosaicCombiner


def sampling():
    steps = np.array([(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)])
    field = observe([(32, 32, 1e5, 0)], 64, steps, sky=100.0)
    mosaic = MosaicCombiner(field.frames, offsets="wcs").combine()
    _, axes = plt.subplots(1, 5, figsize=(12, 2.8), layout="constrained")
    scale = {"cmap": "magma", "vmin": 0, "vmax": field.frames[0].data.max()}
    for ax, frame, (dx, dy) in zip(axes, field.frames, steps, strict=False):
        show(ax, stamp(frame.data, 32, 32, 3), f"offset ({dx:g}, {dy:g})", **scale)
    star = stamp(mosaic.data, *on_grid(field, mosaic, 32, 32), 7)
    show(axes[4], 4 * star, "all four, combined", 2, **scale)


def maps():
    page = run_page("mosaics.rst", until=".. plot::")
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.2), layout="compressed")
    panels = (
        ("Mosaic", page["mosaic"].data.clip(15), "electrons", {"norm": LogNorm(), "cmap": "magma"}),
        ("Exposure", page["exposure"], "seconds", {}),
        ("Leakage", page["leakage"], "", {"vmin": 0, "vmax": 0.4}),
    )
    for ax, (title, values, unit, keywords) in zip(axes, panels, strict=True):
        figure.colorbar(ax.imshow(values, origin="lower", **keywords), ax=ax, label=unit)
        ax.set(title=title, xlabel="x (output pixels)")
    axes[0].set_ylabel("y (output pixels)")


def window():
    _, ax = plt.subplots(figsize=(7.5, 5), layout="constrained")
    radius = 3.2  # which holds 32 samples of each frame
    pixels = np.add.outer(np.arange(-8, 9), 1j * np.arange(-8, 9)).ravel()
    for n, (shift, roll) in enumerate([(0.1 + 0.2j, 0), (0.6 + 0.4j, 20), (0.3 + 0.8j, 55)]):
        places = (pixels + shift) * np.exp(1j * np.radians(roll))
        inside = np.abs(places) < radius
        style = {"color": f"C{n}", "marker": "os^"[n], "linestyle": "", "markersize": 5}
        ax.plot(places[inside].real, places[inside].imag, label=f"frame {n}", **style)
        ax.plot(places[~inside].real, places[~inside].imag, alpha=0.2, **style)
    x, y = np.indices((4, 4)).reshape(2, -1) / 2 - 0.75
    ax.plot(x, y, "k+", label="output pixels of a stamp")
    ax.add_patch(plt.Rectangle((-1, -1), 2, 2, fill=False))
    ax.add_patch(plt.Circle((0, 0), radius, fill=False, linestyle="--", label="its window"))
    ax.set(xlim=(-4, 4), ylim=(-4, 4), aspect=1, xlabel="x (px)", ylabel="y (px)")
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
