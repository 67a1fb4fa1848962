"""The default tokeniser's descriptors in PyTorch, for `torch_tsp.py`. `jaxeeg/models/tsp/descriptors.py` explains them.

The constants are stated again so that the peer does not carry JAX in its memory.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from jaxeeg.models.tsp.settings import SAMPLES

BANDS = ((1, 3), (4, 7), (8, 12), (13, 29), (30, 45))
HERTZ, PER_HERTZ, FIRST_BIN, WAVEFORM_STEPS = 45, 5, 3, 25
SHRINKAGE, SILENCE, SQUARINGS = 1e-4, 1e-5, 15
SIZES = (HERTZ, HERTZ, HERTZ, 20 * len(BANDS), WAVEFORM_STEPS, 1)
WIDTH = sum(SIZES)


class Describer(nn.Module):
    def __init__(self, sites: Tensor) -> None:
        """`sites` is (20, 3), in metres."""
        super().__init__()
        from_edge = torch.minimum(torch.arange(SAMPLES), torch.arange(SAMPLES).flip(0)) + 0.5
        taper = (math.pi / 2 * (from_edge / (0.05 * SAMPLES)).clamp(max=1)).sin() ** 2 / SAMPLES**0.5
        slope = 1.5 * (torch.arange(1, HERTZ + 1) / 8).log() + 1
        for name, value in {"sites": sites, "taper": taper, "slope": slope}.items():
            self.register_buffer(name, value, persistent=False)
        values = torch.logspace(math.log10(SHRINKAGE / 100), 0, 1000, dtype=torch.float64)[:, None]
        rungs, root = 1 - (1 - values) ** 2.0 ** torch.arange(SQUARINGS + 1), (values + SHRINKAGE) ** -0.5
        fits = (rungs, (values / SHRINKAGE).log1p()), (rungs / root, 1 - SHRINKAGE**-0.5 / root)
        self.ladder = torch.cat([torch.linalg.lstsq(*fit, driver="gelsd").solution for fit in fits], 1).tolist()

    def shares(self, positions: Tensor) -> Tensor:
        """(channels, 2, 3) -> (channels, sites)."""
        placed, count = positions.isfinite().all(2).all(1), len(self.sites)
        distances = (positions.nan_to_num()[:, :, None] - self.sites).square().sum(-1)
        in_turn = F.one_hot(((~placed).cumsum(0) - 1) % count, count)
        return torch.where(placed[:, None], (-distances / (2 * 0.02**2)).softmax(-1).mean(1), in_turn)

    def transformed(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, channels, SAMPLES) -> the Fourier coefficients and the waveform's means."""
        signal = signal - signal.mean(-1, keepdim=True)
        bins = torch.fft.rfft(signal * self.taper)[..., FIRST_BIN : FIRST_BIN + HERTZ * PER_HERTZ]
        return torch.view_as_real(bins).flatten(2), signal.unflatten(2, (WAVEFORM_STEPS, -1)).mean(-1)

    def forward(self, coefficients: Tensor, means: Tensor, scales: Tensor, present: Tensor, shares: Tensor) -> Tensor:
        """Those, and the other fields of jaxeeg's `Channels` -> (batch, channels, WIDTH)."""
        with torch.autocast(means.device.type, enabled=False):
            count = present.sum(1).clamp(min=1)[:, None, None]
            level = torch.where(present, scales, 1).log()[..., None]
            level = level - level.sum(1, keepdim=True) / count
            coefficients, means = (own * (level.exp() * present[..., None]) for own in (coefficients, means))
            logarithms, whitened = self.whitened(coefficients, present, count)
            power, whitened_power = (part.square().unflatten(2, (HERTZ, -1)) for part in (coefficients, whitened))
            loudest = (whitened_power.sum(1).unflatten(2, (-1, 2)).sum(-1) / count).amax(-1)
            parts = (
                (power.sum(-1) / PER_HERTZ + 1e-4).log() + self.slope,
                2 * (whitened_power.sum(-1) / PER_HERTZ + 1e-2).log() + 0.4,
                (5 * (loudest + 1e-2).log() - 0.7)[:, None].expand(*present.shape, -1),
                4 * (logarithms @ site_weights(shares, present)[:, None]).transpose(1, 2).flatten(2),
                1.5 * (4 * (means - means.sum(1, keepdim=True) / count * (count > 1))).asinh(),
                3 * level,
            )
            return torch.cat(parts, -1).mul_(present[..., None])

    def whitened(self, coefficients: Tensor, present: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        bands = coefficients.split([2 * PER_HERTZ * (high - low + 1) for low, high in BANDS], -1)
        covariances = torch.stack([band @ band.mT * (2 / band.shape[-1]) for band in bands], 1)
        total = (covariances.diagonal(dim1=2, dim2=3).sum(-1, keepdim=True) + SILENCE * count)[..., None]
        logarithms, roots = (part.view_as(covariances) for part in self.functions((covariances / total).flatten(0, 1)))
        diagonal = logarithms.diagonal(dim1=2, dim2=3)
        diagonal -= diagonal.sum(-1, keepdim=True) / count * present[:, None]
        roots *= total.rsqrt()
        return logarithms, torch.cat([roots[:, i] @ band for i, band in enumerate(bands)], -1)

    def functions(self, rung: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix logarithm and inverse root by repeated squaring, as jaxeeg takes them."""
        logarithm, root = (weight * rung for weight in self.ladder[0])
        root.diagonal(dim1=1, dim2=2).add_(SHRINKAGE**-0.5)
        for for_logarithm, for_root in self.ladder[1:]:
            rung = torch.baddbmm(rung, rung, rung, beta=2, alpha=-1)
            logarithm.add_(rung, alpha=for_logarithm)
            root.add_(rung, alpha=for_root)
        return logarithm, root


def site_weights(shares: Tensor, present: Tensor) -> Tensor:
    weights = shares * present[..., None]
    return weights * weights.sum(1, keepdim=True).clamp(min=1).rsqrt()
