"""The models whose clipped sums are timed, with random weights."""

from typing import Any

import torch
from opacus.layers import DPMultiheadAttention
from torch import Tensor, nn

from flwr_mvu.vision.models import model_for

TOKENS = 32


def linear() -> nn.Module:
    return nn.Linear(3969, 10)


def perceptron() -> nn.Module:
    return nn.Sequential(nn.Linear(784, 1024), nn.ReLU(), nn.Linear(1024, 10))


def convnet() -> nn.Module:
    return model_for(torch.zeros(1, 1, 28, 28).numpy())


class Transformer(nn.Module):
    """Two layers of width 128, with the attention that Opacus supports."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.words, self.places = nn.Embedding(5000, width), nn.Embedding(TOKENS, width)
        self.attention = nn.ModuleList(
            DPMultiheadAttention(width, 4, 0.1, batch_first=True) for _ in range(2)
        )
        self.feed = nn.ModuleList(
            nn.Sequential(nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width))
            for _ in range(2)
        )
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(4))
        self.head = nn.Linear(width, 10)

    def forward(self, tokens: Tensor) -> Tensor:
        places = torch.arange(tokens.shape[1], device=tokens.device).repeat(len(tokens), 1)
        x = self.words(tokens) + self.places(places)
        for index, (attention, feed) in enumerate(zip(self.attention, self.feed, strict=True)):
            x = self.norms[2 * index](x + attention(x, x, x)[0])
            x = self.norms[2 * index + 1](x + feed(x))
        return self.head(x.mean(dim=1))


class BagOfWords(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.words, self.head = nn.Embedding(31_250, 128), nn.Linear(128, 10)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.words(tokens).mean(dim=1))


class _Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *_normed(inputs),
            nn.Conv2d(inputs, outputs, 3, stride, 1),
            *_normed(outputs),
            nn.Conv2d(outputs, outputs, 3, 1, 1),
        )
        self.skip = nn.Identity() if inputs == outputs else nn.Conv2d(inputs, outputs, 1, stride)

    def forward(self, x: Tensor) -> Tensor:
        return self.body(x) + self.skip(x)


def _normed(channels: int) -> list[nn.Module]:
    return [nn.GroupNorm(16, channels), nn.ReLU()]


def wide_resnet() -> nn.Module:
    """Return WRN-16-4, with GroupNorm."""
    layers: list[nn.Module] = [nn.Conv2d(3, 16, 3, 1, 1)]
    for inputs, outputs, stride in ((16, 64, 1), (64, 128, 2), (128, 256, 2)):
        layers += [_Residual(inputs, outputs, stride), _Residual(outputs, outputs, 1)]
    pooled = nn.AdaptiveAvgPool2d(1), nn.Flatten()
    return nn.Sequential(*layers, *_normed(256), *pooled, nn.Linear(256, 10))


def roberta() -> nn.Module:
    """Return RoBERTa-base, of which all but the embeddings is trained."""
    from transformers import RobertaConfig, RobertaForSequenceClassification

    config: Any = RobertaConfig()
    config.num_labels = 10
    model: Any = RobertaForSequenceClassification(config)
    model.roberta.embeddings.requires_grad_(False)
    return model


def vit() -> nn.Module:
    from transformers import ViTConfig, ViTForImageClassification

    config: Any = ViTConfig()
    config.num_labels = 10
    return ViTForImageClassification(config)


def with_lora(model: Any) -> nn.Module:
    from peft import LoraConfig, get_peft_model

    config = LoraConfig(target_modules=r".*\.(query|value|q_proj|v_proj)")
    return get_peft_model(model, config).train()
