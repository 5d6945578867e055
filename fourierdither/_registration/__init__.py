"""Offsets and rotation: from the WCS, by cross-correlation, and refined."""
