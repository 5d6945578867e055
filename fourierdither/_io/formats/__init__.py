"""FITS and ASDF files: their extensions, their pixels and their WCS."""
