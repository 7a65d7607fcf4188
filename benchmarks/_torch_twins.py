"""The papers' networks in plain PyTorch, with the sizes of our defaults. Each returns its loss."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class TCN(nn.Module):
    def __init__(self, ours: Any, sensors: int) -> None:
        super().__init__()
        width, self.horizon = ours.filters, ours.horizon
        self.level_rows = ours._level_rows(ours.window)
        self.stem, self.blocks = nn.Conv1d(sensors, width, 1), nn.ModuleList()
        for block in ours.blocks:
            first, second = (nn.Conv1d(width, width, 3, dilation=block.dilation) for _ in range(2))
            self.blocks.append(nn.Sequential(first, nn.ReLU(), second, nn.ReLU()))
        self.head = nn.Conv1d(width * len(self.blocks[-3:]), self.horizon * sensors, 1)
        self.carry = nn.Parameter(torch.full((self.horizon * sensors, 1), 0.5))

    def forward(self, crops: Tensor) -> Tensor:
        rows = crops.transpose(1, 2)
        level = F.avg_pool1d(rows, self.level_rows, 1)
        inputs = rows[..., self.level_rows - 1 :] - level
        x, scales = self.stem(inputs), []
        for block in self.blocks:
            y = block(x)
            scales.append(x := y + x[..., -y.shape[-1] :])
        length, horizon = x.shape[-1], self.horizon
        level, last = (own[..., -length:].repeat(1, horizon, 1) for own in (level, inputs))
        features = torch.cat([scale[..., -length:] for scale in scales[-3:]], 1)
        forecasts = (self.head(features) + level + self.carry * last).chunk(horizon, 1)
        aligned = [own[..., horizon - n : -n] for n, own in enumerate(forecasts, start=1)]
        return (torch.stack(aligned) - rows[..., horizon - length :]).square().mean()


class THOC(nn.Module):
    def __init__(self, ours: Any, sensors: int) -> None:
        super().__init__()
        units, self.skips = ours.units, ours.dilations
        widths = [sensors] + [units] * (len(self.skips) - 1)
        self.rnns = nn.ModuleList(nn.GRU(width, units, batch_first=True) for width in widths)
        self.predictors = nn.ModuleList(nn.Linear(units, sensors, bias=False) for _ in widths)
        self.centers = nn.ParameterList(torch.randn(k, units) / units**0.5 for k in ours.clusters)
        self.updates = nn.ModuleList(nn.Linear(units, units) for _ in widths)
        self.fusions = nn.ModuleList(nn.Linear(2 * units, units) for _ in widths[1:])

    def _scales(self, x: Tensor) -> list[Tensor]:
        scales = []
        for rnn, skip in zip(self.rnns, self.skips, strict=True):
            folded = x.unflatten(1, (-1, skip)).transpose(1, 2).flatten(0, 1)
            x = rnn(folded)[0].unflatten(0, (-1, skip)).transpose(1, 2).flatten(1, 2)
            scales.append(x)
        return scales

    def _one_class_loss(self, scales: list[Tensor]) -> Tensor:
        features, relevance = scales[0].unsqueeze(-2), None
        for level, centers in enumerate(self.centers):
            shares = (F.normalize(features, dim=-1) @ F.normalize(centers, dim=-1).T).softmax(-1)
            if relevance is None:
                relevance = shares.squeeze(-2)
            else:
                relevance = (shares * relevance.unsqueeze(-1)).sum(-2).softmax(-1)
            features = shares.transpose(-1, -2) @ self.updates[level](features).relu()
            if level < len(self.fusions):
                beside = scales[level + 1].unsqueeze(-2).expand_as(features)
                features = self.fusions[level](torch.cat([features, beside], -1))
        return ((1 - F.cosine_similarity(features, centers, dim=-1)) * relevance).mean()

    def forward(self, crops: Tensor) -> Tensor:
        x = crops - crops[:, : crops.shape[1] // 2].mean(1, keepdim=True)
        scales = self._scales(x)
        misses = [
            (predictor(scale[:, :-skip]) - x[:, skip:]).square().sum(-1).mean()
            for predictor, scale, skip in zip(self.predictors, scales, self.skips, strict=True)
        ]
        gaps = [(c @ c.T - torch.eye(len(c), device=x.device)).square().sum() for c in self.centers]
        l2 = 1e-6 * sum(weight.square().sum() for weight in self.parameters())
        return self._one_class_loss(scales) + l2 + (sum(gaps) + 10 * sum(misses)) / len(scales)


def _stack(widths: list[int], last: nn.Module) -> nn.Module:
    first, second, third = (nn.Linear(*pair) for pair in pairwise(widths))
    return nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), third, last)


class USAD(nn.Module):
    def __init__(self, ours: Any, sensors: int) -> None:
        super().__init__()
        outer = ours.hidden_units
        widths = [ours.window * sensors, outer, outer // 2, ours.latent_units]
        self.encoder = _stack(widths, nn.ReLU())
        self.decoders = nn.ModuleList(_stack(widths[::-1], nn.Sigmoid()) for _ in range(2))

    def forward(self, crops: Tensor) -> list[Tensor]:
        """The two losses of the second epoch."""
        windows = (crops - crops.mean(1, keepdim=True) + 0.5).flatten(1)
        code = self.encoder(windows)
        first, second = (decoder(code) for decoder in self.decoders)
        rebuilt = first, second, self.decoders[1](self.encoder(first))
        one, two, again = ((windows - own).norm(dim=-1).mean() for own in rebuilt)
        return [(one + again) / 2, (two - again.minimum(1.2 * one.detach())) / 2]


class EncDecAD(nn.Module):
    def __init__(self, ours: Any, sensors: int) -> None:
        super().__init__()
        width = ours.reduction.units if hasattr(ours, "reduction") else None
        self.reduction = nn.Linear(sensors, width, bias=False) if width else None
        self.encoder = nn.LSTM(width or sensors, ours.units, batch_first=True)
        self.decoder = nn.LSTM(1, ours.units, batch_first=True)
        self.readout = nn.Linear(ours.units, sensors)

    def forward(self, crops: Tensor) -> Tensor:
        x = crops - crops.mean(1, keepdim=True)
        _, state = self.encoder(x if self.reduction is None else self.reduction(x).relu())
        rebuilt = self.readout(self.decoder(torch.zeros_like(x[..., :1]), state)[0])
        loss = (x.flip(1) - rebuilt).square().sum(-1).mean()
        return loss if self.reduction is None else loss + 0.01 * self.reduction.weight.abs().mean()


TWINS = {"TCN": TCN, "THOC": THOC, "USAD": USAD, "SPREAD": EncDecAD, "EncDecAD": EncDecAD}


def training_step(network: nn.Module) -> Callable[[Tensor], Tensor]:
    """One update with Adam; for USAD, one of each autoencoder."""
    groups = [list(network.parameters())]
    if isinstance(network, USAD):
        groups = [[*network.encoder.parameters(), *own.parameters()] for own in network.decoders]
    optimizers = [torch.optim.Adam(group, 3e-3) for group in groups]

    def step(crops: Tensor) -> Tensor:
        losses = network(crops)
        losses = losses if isinstance(losses, list) else [losses]
        gradients = [
            torch.autograd.grad(loss, group, retain_graph=loss is not losses[-1])
            for loss, group in zip(losses, groups, strict=True)
        ]
        for optimizer, group, own in zip(optimizers, groups, gradients, strict=True):
            for weight, gradient in zip(group, own, strict=True):
                weight.grad = gradient
            optimizer.step()
        return losses[0].detach()

    return step
