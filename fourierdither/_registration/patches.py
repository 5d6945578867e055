"""What the tapered patches of one block say about the frames' remaining offsets.

At each frequency k the frames' transforms, moved to the sky's frame, are the superimage's F(k),
plus its satellites in each frame's phases, plus noise. F is fitted, with the satellites weighed
like noise of a known covariance, and what is left is compared with F's own gradient. Frequencies
at which aliases could mimic a shift thereby count for little, and bias nothing.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from .._algebra.geometry import OffsetField, motions
from .._algebra.phases import phase_matrix
from .._cleaning.blocks import Block
from .._cleaning.model import Sharpness

# The unknowns of each frame: dx, dy, roll, zoom, and its brightness.
TERMS = 5
# Frequencies are used up to here, in cycles per pixel, and judged in rings of this width.
_HIGHEST = 0.3
_RING = 0.06
_ORDERS = np.arange(-2, 3)
# A ring's power must pass that of its noise by this factor to count at all.
_DETECTION = 2.0
# No camera's satellites are quite zero: their power is at least this share of the fundamental's.
_SATELLITE_FLOOR = 1e-7
_MOST_PATCHES = 30


class Evidence(NamedTuple):
    """Normal equations for the frames' terms."""

    matrix: NDArray[np.float64]
    """(N, TERMS, N, TERMS)"""
    vector: NDArray[np.float64]


@dataclass(frozen=True)
class Patches:
    """A cleaned block, and the places in it that have something to register on."""

    block: Block
    data: NDArray[np.float32]
    size: int
    centres: NDArray[np.float64]
    """(P, 2) in the reference frame."""
    light: NDArray[np.float64]
    """(P, 2): where within each patch the information lies."""
    noise: NDArray[np.float64]
    """(P,): the variance there, over the frames' typical one."""

    @classmethod
    def of(
        cls, block: Block, data: NDArray[Any], variance: NDArray[Any], centres: NDArray[Any], size: int
    ) -> Patches:
        weights = 1 / block.noise / np.sum(1 / block.noise)
        mean = np.tensordot(weights.astype(data.dtype), data, 1)
        energy = ndimage.gaussian_gradient_magnitude(mean, 1.2) ** 2 + 1e-6
        y, x = (np.arange(*ends) for ends in (block.box[:2], block.box[2:]))
        y, x = y - block.phases[:, 1].mean(), x - block.phases[:, 0].mean()
        rows, columns = _taper(y - centres[:, 1:], size) ** 2, _taper(x - centres[:, :1], size) ** 2

        def total(values: NDArray[Any]) -> NDArray[np.float64]:
            return np.sum(rows @ (energy * values) * columns, axis=1)

        amount = total(np.ones(1))
        relative = np.mean(variance / block.noise[:, None, None], axis=0)
        light = np.column_stack([total(x), total(y[:, None])]) / amount[:, None]
        noise = total(relative) / amount
        best = np.argsort(-amount / noise, kind="stable")[:_MOST_PATCHES]
        return cls(block, data, size, centres[best], light[best], noise[best])

    def evidence(
        self, field: OffsetField, gains: NDArray[Any], sharpness: Sharpness, pivot: tuple[float, float]
    ) -> Evidence:
        """Return the normal equations for corrections to this field and to these multipliers."""
        steps = np.arange(int(_HIGHEST * self.size) + 1) / self.size
        fy, fx = np.concatenate([-steps[:0:-1], steps]), steps
        radius = np.hypot(fy[:, None], fx)
        kept = (radius <= _HIGHEST) & ((fx > 0) | (fy[:, None] > 0))
        spectra = self._transforms(field, gains, fy, fx)[..., kept].swapaxes(-1, -2)

        # All is divided by the frames' typical noise, so that the noise's covariance is a scalar.
        fundamental = self.block.noise**-0.5
        values, slopes = spectra[0] * fundamental, spectra[1:] * fundamental
        noise = self.noise[:, None] * (self.size / 2) ** 2
        profile = sharpness.power(fy, fx)[kept]
        upper = radius[kept] > _HIGHEST / 2
        mean = values @ fundamental / np.sum(fundamental**2)
        excess = np.abs(mean[:, upper]) ** 2 - noise / np.sum(fundamental**2)
        strength = np.maximum(excess.sum(axis=1), 0) / profile[upper].sum()
        powers, modes = self._satellites(sharpness, fy, fx, kept)
        inverse = (modes / (strength[:, None, None] * powers + noise[..., None])[:, :, None]) @ modes.conj().swapaxes(1, 2)

        towards = inverse @ fundamental
        precision = (towards @ fundamental).real
        combine = towards.conj() / precision[..., None]
        projector = inverse - towards[..., None] * combine[:, :, None]
        projector *= fundamental * fundamental[:, None]
        scene = np.sum(combine * values, axis=-1)
        left = (projector @ spectra[0][..., None])[..., 0]
        misfit = np.sum(spectra[0].conj() * left, axis=-1).real.mean(axis=1) / (len(gains) - 1)

        templates = np.stack([*(-np.sum(combine * slopes, axis=-1)), scene], -1)
        templates *= _signal_share(np.abs(scene) ** 2 * precision, radius[kept])[..., None]
        # Half the plane is summed, and each pixel lies in four patches. A patch that fits badly,
        # for a variable star or a missed hit, counts for less.
        weight = 0.5 / np.maximum(misfit, 1)
        return _normal_equations(templates, projector, left, weight, self.light - pivot)

    def _transforms(
        self, field: OffsetField, gains: NDArray[Any], fy: NDArray[Any], fx: NDArray[Any]
    ) -> NDArray[np.complex128]:
        """Return the transforms of the tapered scene and of its x and y slopes, as (3, P, N, y, x).

        The taper moves with the sky, so that all frames see one and the same tapered scene.
        """
        block, span = self.block, self.size + 1
        places = self.centres[:, None] + field.at(*self.light.T) - block.shifts - block.box[2::-2]
        corners = np.ceil(places - self.size / 2).astype(int)
        corners = np.clip(corners, 0, np.array(block.box.shape[::-1]) - span)
        cuts = sliding_window_view(self.data, (span, span), axis=(1, 2))
        cuts = cuts[np.arange(len(gains)), corners[..., 1], corners[..., 0]] * gains[:, None, None]
        cuts -= cuts.mean(axis=(1, 2, 3), keepdims=True)
        lags = (corners - places)[..., None] + np.arange(span)
        columns, x_slopes = _analysis(lags[:, :, 0], fx, self.size)
        rows, y_slopes = _analysis(lags[:, :, 1], fy, self.size)
        plain, sloped = rows @ cuts, y_slopes @ cuts
        columns, x_slopes = columns.swapaxes(2, 3), x_slopes.swapaxes(2, 3)
        spectra = np.array([plain @ columns, plain @ x_slopes, sloped @ columns])
        # Skies never match perfectly, so each patch of each frame loses its own mean.
        flat = rows.sum(axis=3)[..., None] * columns.sum(axis=2)[:, :, None]
        zero = np.s_[..., len(fy) // 2, 0, None, None]
        return spectra - spectra[zero] / flat[zero] * flat

    def _satellites(
        self, sharpness: Sharpness, fy: NDArray[Any], fx: NDArray[Any], kept: NDArray[np.bool_]
    ) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
        """Return the eigenvalues and vectors of the satellites' covariance at each frequency."""
        size = len(_ORDERS)
        power = sharpness.power((_ORDERS[:, None] + fy).ravel(), (_ORDERS[:, None] + fx).ravel())
        power = power.reshape(size, len(fy), size, len(fx)).transpose(1, 3, 0, 2)[kept]
        # The taper spreads each frequency over its neighbours, and so fills the pixel's zeros.
        power += _SATELLITE_FLOOR
        power[:, size // 2, size // 2] = 0
        phases = phase_matrix(self.block.phases, _ORDERS, _ORDERS) / np.sqrt(self.block.noise)[:, None]
        values, vectors = np.linalg.eigh(phases * power.reshape(len(power), 1, -1) @ phases.conj().T)
        return np.maximum(values, 0), vectors


def _taper(lags: NDArray[Any], size: int) -> NDArray[np.float64]:
    """A window whose squares add up to one when it is repeated every half of its size."""
    return np.where(np.abs(lags) < size / 2, np.cos(np.pi * lags / size), 0)


def _analysis(lags: NDArray[Any], frequencies: NDArray[Any], size: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the matrices that transform a tapered row, and its tapered derivative."""
    turn = -2j * np.pi * frequencies[:, None]
    waves = np.exp(turn * lags[..., None, :1]) * np.exp(turn * np.arange(lags.shape[-1]))
    taper = _taper(lags, size)[..., None, :]
    fall = np.pi / size * np.sin(np.pi * lags / size)[..., None, :] * (taper > 0)
    return waves * taper, waves * (fall - turn * taper)


def _signal_share(power: NDArray[Any], radius: NDArray[Any]) -> NDArray[np.float64]:
    """Return how much of each patch's power, in units of its noise, is signal, ring by ring."""
    rings = np.unique(radius // _RING, return_inverse=True)[1]
    members = np.eye(rings.max() + 1)[rings]
    mean = power @ members / members.sum(axis=0)
    return np.where(mean > _DETECTION, 1 - 1 / np.maximum(mean, 1), 0)[:, rings]


def _normal_equations(
    templates: NDArray[Any], projector: NDArray[Any], left: NDArray[Any], weight: NDArray[Any], places: NDArray[Any]
) -> Evidence:
    """Sum over the frequencies of each patch, and carry its shift and gain to the frames' terms."""
    count, frequencies, frames = left.shape
    products = (templates.conj()[..., None] * templates[:, :, None]).reshape(count, frequencies, 9)
    local = (products.swapaxes(1, 2) @ projector.reshape(count, frequencies, -1)).real
    local = local.reshape(count, 3, 3, frames, frames) * weight[:, None, None, None, None]
    pull = (templates.conj().swapaxes(1, 2) @ left).real * weight[:, None, None]
    carry = np.zeros((count, 3, TERMS))
    carry[:, :2, :4], carry[:, 2, 4] = motions(*places.T), 1
    both = carry[:, :, None, :, None] * carry[:, None, :, None, :]
    matrix = np.tensordot(local, both, ((0, 1, 2), (0, 1, 2))).transpose(0, 2, 1, 3)
    return Evidence(matrix, np.einsum("pan,pas->ns", pull, carry))
