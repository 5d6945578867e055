"""Saturation, throughputs and skies: what brings frames to one scale of flux."""
