"""One WCS of each kind, with distortions strong enough to show any slip."""

import warnings

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable, FITSFixedWarning

SCALE = 1e-4  # degrees per pixel
_COS, _SIN = np.cos(np.radians(25)), np.sin(np.radians(25))
_BASE = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 0.002,
    "CRVAL2": 62.0,
    "CRPIX1": 150.5,
    "CRPIX2": 90.0,
}
_CD = {
    "CD1_1": -SCALE * _COS,
    "CD1_2": -SCALE * _SIN,
    "CD2_1": -SCALE * _SIN,
    "CD2_2": SCALE * _COS,
}
_CDELT = {"CDELT1": -SCALE, "CDELT2": SCALE}
_PC = {"PC1_1": _COS, "PC1_2": _SIN, "PC2_1": -_SIN, "PC2_2": _COS}
_SIP = {
    **{"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"},
    **{"A_ORDER": 3, "A_2_0": 1e-4, "A_1_1": -5e-5, "A_0_3": 2e-7},
    **{"B_ORDER": 3, "B_0_2": -8e-5, "B_2_1": 3e-7},
    **{"AP_ORDER": 2, "AP_2_0": -1e-4, "AP_0_1": 1e-3, "BP_ORDER": 2, "BP_0_2": 8e-5},
}
_TPV = {
    **{"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"},
    **{"PV1_0": 1e-4, "PV1_1": 1.01, "PV1_4": 0.8, "PV1_7": 9.0, "PV2_1": 0.99, "PV2_5": -0.7},
}
CARDS = {
    "CD": _BASE | _CD,
    "PC": _BASE | _PC | _CDELT,
    "CROTA2": _BASE | _CDELT | {"CROTA2": 25.0},
    "CD beside CDELT": _BASE | _CD | _CDELT | {"CROTA2": 25.0},
    "SIP": _BASE | _CD | _SIP,
    "SIP with PC": _BASE | _PC | _CDELT | _SIP,
    "TPV": _BASE | _CD | _TPV,
    "galactic": _BASE | _CD | {"CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN"},
    "FK5": _BASE | _CD | {"EQUINOX": 1975.0, "RADESYS": "FK5"},
}
KINDS = (*CARDS, "tables")


def example_wcs(kind):
    """Return a WCS for an image of about 300 x 200 pixels."""
    with warnings.catch_warnings(action="ignore", category=FITSFixedWarning):
        wcs = WCS(fits.Header(CARDS.get(kind, CARDS["SIP"])))
    if kind == "tables":
        y, x = np.mgrid[:9, :13]
        for phase, name in enumerate(("cpdis1", "cpdis2", "det2im1", "det2im2")):
            values = 0.1 * np.sin(x / 3 + phase) * np.cos(y / 4 - phase)
            table = DistortionLookupTable(values.astype("f4"), (1, 2), (-5, 20), (26, 30))
            setattr(wcs, name, table)
    return wcs


def largest_error(wcs, shape, reference, subsample=(1, 1), origin=(0, 0)):
    """Return how far, in the reference's pixels, a finer grid's WCS strays from the reference."""
    x, y = np.meshgrid(*(np.linspace(0, size - 1, 23) for size in shape[::-1]))
    x_in, y_in = x / subsample[1] + origin[0], y / subsample[0] + origin[1]
    wanted = reference.pixel_to_world(x_in, y_in)
    pixel = wanted.separation(reference.pixel_to_world(x_in + 1, y_in))
    return float((wcs.pixel_to_world(x, y).separation(wanted) / pixel).max())
