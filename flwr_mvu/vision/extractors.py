"""What turns images into features, for `features.cached_features`.

An image's features depend on that image alone, so they cost no privacy.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from flwr_mvu import checks

if TYPE_CHECKING:
    from torch import Tensor

Extract = Callable[["Tensor"], "Tensor"]
"""A function from images in [0, 1] to their features, whose mean square is 1."""

SCATTERING_PATHS = 81
"""The channels that the transform makes of each channel of an image."""
_SCALES = 2
_ANGLES = 8
_NORM_GROUPS = 27
_MAX_PIXELS = 1024
_BACKBONE_BATCH = 10


@dataclass(frozen=True)
class Scattering:
    """The paper's scattering transform, followed by GroupNorm."""

    def cache_key(self, shape: tuple[int, ...]) -> str:
        """Return the start of the name under which the features of such images are cached."""
        channels, height, width = shape
        positions = (height // 2**_SCALES) * (width // 2**_SCALES)
        return f"scatter-v1-{channels * SCATTERING_PATHS * positions}"

    def load(self, shape: tuple[int, ...], device: str) -> Extract:
        """Return the function that extracts the features of such images, on this torch device."""
        # `kymatio.torch` also imports the 3-D code, which needs a function that SciPy has removed.
        from kymatio.scattering2d.frontend.torch_frontend import ScatteringTorch2D
        from torch.nn.functional import group_norm

        scattering = ScatteringTorch2D(J=_SCALES, shape=shape[1:], L=_ANGLES).to(device)

        def extract(images: "Tensor") -> "Tensor":
            channels = scattering(images).flatten(1, 2)
            return group_norm(channels, _NORM_GROUPS)

        return extract

    def __str__(self) -> str:
        return "scattering"


@dataclass(frozen=True)
class Backbone:
    """A pretrained image model as the source of features. Its training data is taken as public.

    An image passes through the model's own processor. Its features are the model's pooled output,
    or the class token of a vision transformer whose checkpoint has no pooler. A model with neither
    is refused, as is one whose checkpoint lacks weights. It needs transformers, and timm for timm's
    models.

    Parameters
    ----------
    name : str
        The model's name on the Hugging Face Hub, or its folder.
    pixels : int
        The width and height to which whole images are resized. With 0, the model's processor
        resizes and crops them.

    Examples
    --------
    >>> print(Backbone("facebook/dinov2-small", pixels=98))
    facebook/dinov2-small
    """

    name: str
    pixels: int = 0

    def __post_init__(self) -> None:
        checks.integer("backbone-pixels", self.pixels, 0, _MAX_PIXELS)

    def cache_key(self, shape: tuple[int, ...]) -> str:
        """Return the start of the name under which the features of such images are cached."""
        folder = Path(self.name)
        files = sorted(folder.glob("*")) if folder.is_dir() else []
        stamps = [(file.name, file.stat().st_mtime_ns) for file in files]
        digest = hashlib.sha256(repr((self.name, stamps, shape)).encode()).hexdigest()
        return f"backbone-v2-{digest[:16]}-{self.pixels}"

    def load(self, shape: tuple[int, ...], device: str) -> Extract:
        """Return the function that extracts the features of such images, on this torch device."""
        import torch
        from torch.nn.functional import normalize

        from flwr_mvu.vision.pretrained import PooledModel

        model = PooledModel(self.name, self.pixels, device)

        def extract(images: "Tensor") -> "Tensor":
            features = torch.cat([model(part) for part in images.split(_BACKBONE_BATCH)])
            return normalize(features) * features.shape[1] ** 0.5

        return extract

    def __str__(self) -> str:
        return self.name


Extractor = Scattering | Backbone
