"""The models whose clipped sums are timed, with random weights."""

from typing import Any

import torch
from opacus.layers import DPMultiheadAttention
from torch import Tensor, nn

from flwr_mvu.vision.models import model_for

TOKENS = 32


def linear() -> nn.Module:
    """Return the classifier on MNIST's scattering features."""
    return nn.Linear(3969, 10)


def perceptron() -> nn.Module:
    """Return an MLP with one hidden layer."""
    return nn.Sequential(nn.Linear(784, 1024), nn.ReLU(), nn.Linear(1024, 10))


def convnet() -> nn.Module:
    """Return the paper's ConvNet for MNIST."""
    return model_for(torch.zeros(1, 1, 28, 28).numpy())


class Transformer(nn.Module):
    """Two layers of width 128, with the attention that Opacus supports."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.words = nn.Embedding(5000, width)
        self.positions = nn.Embedding(TOKENS, width)
        self.attention = nn.ModuleList(
            DPMultiheadAttention(width, num_heads=4, dropout=0.1, batch_first=True)
            for _ in range(2)
        )
        self.feed = nn.ModuleList(
            nn.Sequential(nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width))
            for _ in range(2)
        )
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(4))
        self.head = nn.Linear(width, 10)

    def forward(self, tokens: Tensor) -> Tensor:
        """Return the logits of each row of tokens."""
        positions = torch.arange(tokens.shape[1], device=tokens.device).repeat(len(tokens), 1)
        x = self.words(tokens) + self.positions(positions)
        for index, (attention, feed) in enumerate(zip(self.attention, self.feed, strict=True)):
            attended, _ = attention(x, x, x)
            x = self.norms[2 * index](x + attended)
            x = self.norms[2 * index + 1](x + feed(x))
        return self.head(x.mean(dim=1))


class BagOfWords(nn.Module):
    """A large embedding, and a head on the mean of its rows."""

    def __init__(self) -> None:
        super().__init__()
        self.words = nn.Embedding(31_250, 128)
        self.head = nn.Linear(128, 10)

    def forward(self, tokens: Tensor) -> Tensor:
        """Return the logits of each row of tokens."""
        return self.head(self.words(tokens).mean(dim=1))


class _Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *_normed(inputs),
            nn.Conv2d(inputs, outputs, kernel_size=3, stride=stride, padding=1),
            *_normed(outputs),
            nn.Conv2d(outputs, outputs, kernel_size=3, padding=1),
        )
        self.skip = nn.Identity() if inputs == outputs else nn.Conv2d(inputs, outputs, 1, stride)

    def forward(self, x: Tensor) -> Tensor:
        return self.body(x) + self.skip(x)


def _normed(channels: int) -> list[nn.Module]:
    return [nn.GroupNorm(16, channels), nn.ReLU()]


def wide_resnet() -> nn.Module:
    """Return WRN-16-4, with GroupNorm."""
    layers: list[nn.Module] = [nn.Conv2d(3, 16, kernel_size=3, padding=1)]
    for inputs, outputs, stride in ((16, 64, 1), (64, 128, 2), (128, 256, 2)):
        layers += [_Residual(inputs, outputs, stride), _Residual(outputs, outputs, stride=1)]
    layers += [*_normed(256), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(256, 10)]
    return nn.Sequential(*layers)


def roberta() -> nn.Module:
    """Return RoBERTa-base, of which all but the embeddings is trained."""
    from transformers import RobertaConfig, RobertaForSequenceClassification

    config: Any = RobertaConfig()
    config.num_labels = 10
    model: Any = RobertaForSequenceClassification(config)
    model.roberta.embeddings.requires_grad_(False)
    return model


def vit() -> nn.Module:
    """Return ViT-B."""
    from transformers import ViTConfig, ViTForImageClassification

    config: Any = ViTConfig()
    config.num_labels = 10
    return ViTForImageClassification(config)


def with_lora(model: Any) -> nn.Module:
    """Return the model with LoRA on its attention's queries and values."""
    from peft import LoraConfig, get_peft_model

    config = LoraConfig(target_modules=r".*\.(query|value|q_proj|v_proj)")
    return get_peft_model(model, config).train()
