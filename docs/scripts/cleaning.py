"""The picture of what outlier rejection does."""

import matplotlib.pyplot as plt
import numpy as np
from astropy.visualization import simple_norm

from fourierdither import FourierCombiner
from fourierdither.datasets import simulate_field
from fourierdither.tests.skies import add_cosmic_rays

field = simulate_field(shape=160, seed=3)
add_cosmic_rays(field.frames, np.random.default_rng(3))
combiner = FourierCombiner(field.frames, offsets="wcs", position=(80, 80), size=64)
plain = combiner.combine()
combiner.reject_outliers()
cleaned = combiner.combine()
images = {
    "Without rejection": plain.data,
    "After reject_outliers()": cleaned.data,
    "Truth": field.truth(cleaned),
}

figure, axes = plt.subplots(1, 3, figsize=(9, 3.1), layout="constrained", sharey=True)
norm = simple_norm(cleaned.data, "asinh", vmin=10, vmax=2000, asinh_a=0.01)
for ax, (title, image) in zip(axes, images.items(), strict=True):
    shown = ax.imshow(image, norm=norm, origin="lower", cmap="gray", interpolation="nearest")
    ax.set(title=title, xlabel="x (output pixels)")
axes[0].set_ylabel("y (output pixels)")
figure.colorbar(shown, ax=axes, label="electrons", ticks=[10, 100, 300, 1000], format="%g")
