"""Exposure and sky levels, the filling of bad pixels, and outliers."""
