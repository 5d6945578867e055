"""Cosmic rays and other outliers, and the filling of bad pixels."""
