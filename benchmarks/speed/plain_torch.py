"""THOC's score as a competent PyTorch user would write it: the baseline without a peer."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn
from torch.nn import functional

from benchmarks.speed._case import THOC_SCORED_ROWS, warm


def _windows(rows: Any, length: int) -> torch.Tensor:
    return torch.tensor(rows, dtype=torch.float32).unfold(0, length, 1).transpose(1, 2)


class Thoc(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.rnns = nn.ModuleList(nn.GRU(width, 64) for width in (38, 64, 64))
        self.centers = nn.Parameter(torch.randn(3, 6, 64) / 8)
        self.updates = nn.ModuleList(nn.Linear(64, 64) for _ in range(3))
        self.fusions = nn.ModuleList(nn.Linear(128, 64) for _ in range(2))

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


def scoring(data: dict[str, Any]) -> dict[str, Any]:
    model = Thoc()

    @torch.no_grad()
    def score() -> None:
        for batch in _windows(data["test"][:THOC_SCORED_ROWS], 100).split(256):
            model.distance([scale[-1] for scale in model.scales(batch.transpose(0, 1))])

    return {"seconds": warm(score)}
