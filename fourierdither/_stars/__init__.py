"""One finder, one catalogue of stars, their PSF, and photometry by that PSF."""
