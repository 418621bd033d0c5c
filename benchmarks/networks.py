"""The larger networks whose training is timed."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence

WORDS = 1000  # of which 0 pads


class MiniLM(nn.Module):
    """The layers of all-MiniLM-L6-v2, with random weights: only their size matters."""

    def __init__(self, lora: bool = False) -> None:
        from transformers import BertConfig, BertModel

        super().__init__()
        sizes = BertConfig(hidden_size=384, num_hidden_layers=6, intermediate_size=1536)
        self.encoder: Any = BertModel(sizes, add_pooling_layer=False)
        self.head = nn.Linear(384, 2)
        if lora:
            self.encoder.requires_grad_(False)
            for attention in (layer.attention.self for layer in self.encoder.encoder.layer):
                attention.query, attention.value = LoRA(attention.query), LoRA(attention.value)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.encoder(tokens).last_hidden_state.mean(1))


class LoRA(nn.Module):
    def __init__(self, base: nn.Linear, rank: int = 8) -> None:
        super().__init__()
        self.base = base
        self.down = nn.Linear(base.in_features, rank, bias=False)
        self.up = nn.Linear(rank, base.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.base(x) + self.up(self.down(x))


class SmallGRU(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gru, self.head = nn.GRU(8, 16, batch_first=True), nn.Linear(16, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.gru(x)[0][:, -1])


class SmallTransformer(nn.Module):
    def __init__(self, width: int = 64) -> None:
        super().__init__()
        layer = nn.TransformerEncoderLayer(width, 4, 2 * width, batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)
        self.words, self.head = nn.Embedding(WORDS, width), nn.Linear(width, 2)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.encoder(self.words(tokens), src_key_padding_mask=tokens == 0)[:, 0])


class PackedLSTM(nn.Module):
    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.words, self.lstm = nn.Embedding(WORDS, width), nn.LSTM(width, width)
        self.head = nn.Linear(width, 2)

    def forward(self, tokens: Tensor) -> Tensor:
        lengths = (tokens != 0).sum(1).cpu()
        packed = pack_padded_sequence(self.words(tokens), lengths, True, enforce_sorted=False)
        return self.head(self.lstm(packed)[1][0][-1])


def normed_convolution(before: int, after: int, size: int = 3, stride: int = 1) -> nn.Sequential:
    convolution = nn.Conv2d(before, after, size, stride, size // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(after))


def pooled_head(width: int) -> nn.Module:
    return nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(width, 10))


def batch_norm_cnn() -> nn.Module:
    stages = [
        nn.Sequential(normed_convolution(before, after), nn.ReLU(), nn.MaxPool2d(2))
        for before, after in ((3, 16), (16, 32), (32, 64))
    ]
    return nn.Sequential(*stages, pooled_head(64))


class Residual(nn.Module):
    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        stride = after // before
        first = normed_convolution(before, after, stride=stride)
        self.long = nn.Sequential(first, nn.ReLU(), normed_convolution(after, after))
        self.short = normed_convolution(before, after, 1, stride) if stride > 1 else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu(self.long(x) + self.short(x))


def resnet18() -> nn.Module:
    widths = 64, 64, 64, 128, 128, 256, 256, 512, 512
    stem = normed_convolution(3, 64, 7, 2), nn.ReLU(), nn.MaxPool2d(3, 2, 1)
    return nn.Sequential(*stem, *map(Residual, widths, widths[1:]), pooled_head(512))
