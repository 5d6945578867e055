"""FITS files and typed tables, in and out."""
