"""USAD and THOC as a competent PyTorch user would write them: the baselines without a peer."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn
from torch.nn import functional

from benchmarks.speed._case import THOC_SCORED_ROWS, THOC_WINDOWS, timed, warm


def _windows(rows: Any, length: int) -> torch.Tensor:
    return torch.tensor(rows, dtype=torch.float32).unfold(0, length, 1).transpose(1, 2)


def _mlp(widths: list[int], last: nn.Module) -> nn.Module:
    a, b, c, d = widths
    return nn.Sequential(
        nn.Linear(a, b), nn.ReLU(), nn.Linear(b, c), nn.ReLU(), nn.Linear(c, d), last
    )


def usad_epoch(data: dict[str, Any]) -> dict[str, Any]:
    windows, widths = _windows(data["train"], 12).flatten(1), [456, 228, 114, 40]
    encoder = _mlp(widths, nn.ReLU())
    decoders = [_mlp(widths[::-1], nn.Sigmoid()) for _ in range(2)]
    optimizers = [torch.optim.Adam([*encoder.parameters(), *d.parameters()]) for d in decoders]

    def epoch() -> None:
        for picks in torch.randperm(len(windows)).split(256)[: len(data["train"]) // 256]:
            batch = windows[picks]
            for player, sign in enumerate((1, -1)):
                code = encoder(batch)
                first = decoders[0](code)
                own = decoders[1](code) if player else first
                again = decoders[1](encoder(first))
                loss = (batch - own).norm(dim=1).mean() + sign * (batch - again).norm(dim=1).mean()
                optimizers[player].zero_grad()
                (loss / 2).backward()
                optimizers[player].step()

    return {"seconds": warm(epoch)}


class Thoc(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.rnns = nn.ModuleList(nn.GRU(width, 64) for width in (38, 64, 64))
        self.centers = nn.Parameter(torch.randn(3, 6, 64) / 8)
        self.updates = nn.ModuleList(nn.Linear(64, 64) for _ in range(3))
        self.fusions = nn.ModuleList(nn.Linear(128, 64) for _ in range(2))
        self.predictors = nn.ModuleList(nn.Linear(64, 38, bias=False) for _ in range(3))

    def scales(self, x: torch.Tensor) -> list[torch.Tensor]:
        """Time comes first, so folding a dilation into the batch is a reshape."""
        found = [x]
        for level, rnn in enumerate(self.rnns):
            folded = found[-1].reshape(100 >> level, -1, found[-1].shape[-1])
            found.append(rnn(folded)[0].reshape(100, -1, 64))
        return found[1:]

    def distance(self, scales: list[torch.Tensor]) -> torch.Tensor:
        features, relevance = scales[0].unsqueeze(-2), None
        for level, centers in enumerate(functional.normalize(self.centers, dim=-1)):
            shares = (functional.normalize(features, dim=-1) @ centers.T).softmax(-1)
            relevance = (
                shares[..., 0, :]
                if relevance is None
                else (shares * relevance[..., None]).sum(-2).softmax(-1)
            )
            features = shares.transpose(-1, -2) @ self.updates[level](features).relu()
            if level < 2:
                scale = scales[level + 1].unsqueeze(-2).expand_as(features)
                features = self.fusions[level](torch.cat([features, scale], -1))
        return (relevance * (1 - (functional.normalize(features, dim=-1) * centers).sum(-1))).sum(
            -1
        )

    def loss(self, x: torch.Tensor) -> torch.Tensor:
        scales = self.scales(x)
        misses = [
            predictor(scales[level][: -(2**level)]) - x[2**level :]
            for level, predictor in enumerate(self.predictors)
        ]
        tss = sum(miss.square().sum(-1).mean() for miss in misses) / 3
        orthogonality = (self.centers @ self.centers.mT - torch.eye(6)).square().sum() / 3
        return self.distance(scales).mean() / 6 + orthogonality + tss


def thoc(data: dict[str, Any]) -> dict[str, Any]:
    model, windows = Thoc(), _windows(data["train"], 100)
    optimizer = torch.optim.Adam(model.parameters(), weight_decay=2e-6)

    def train(count: int) -> None:
        for picks in torch.randperm(len(windows))[:count].split(64):
            optimizer.zero_grad()
            model.loss(windows[picks].transpose(0, 1)).backward()
            optimizer.step()

    @torch.no_grad()
    def score() -> None:
        for batch in _windows(data["test"][:THOC_SCORED_ROWS], 100).split(256):
            model.distance([scale[-1] for scale in model.scales(batch.transpose(0, 1))])

    train(128)
    return {"seconds": timed(lambda: train(THOC_WINDOWS))[0], "scoring": warm(score, 1)}
