import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.wcs import WCS

from fourierdither import FourierCombiner


def turned(image, degrees, zoom=1.0, shape=None):
    """Return a WCS about the image's centre, rolled and with pixels wider by ``zoom``."""
    shape = shape or image.shape
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval = image.wcs.all_pix2world([(np.array(image.shape[::-1]) - 1) / 2], 0)[0]
    wcs.wcs.crpix = (np.array(shape[::-1]) + 1) / 2
    wcs.wcs.cd = zoom * image.wcs.pixel_scale_matrix @ [[cos, -sin], [sin, cos]]
    wcs.array_shape = shape
    return wcs


def noise_superimage(field, seed=0):
    """Combine frames of unit Gaussian noise, with a field's dithers and WCS."""
    rng = np.random.default_rng(seed)
    frames = [
        CCDData(
            rng.normal(size=frame.shape),
            unit="electron",
            uncertainty=VarianceUncertainty(np.ones(frame.shape)),
            wcs=frame.wcs,
        )
        for frame in field.frames
    ]
    k = int(np.sqrt(len(frames)))
    return FourierCombiner(frames, subsample=k, offsets=field.offsets, background=None).combine()


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
