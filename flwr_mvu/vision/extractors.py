"""What turns images into features, for `features.cached_features`.

An image's features depend on that image alone, so they cost no privacy.
"""

import hashlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
_USUAL_PIXELS = 224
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

    Parameters
    ----------
    name : str
        The model's name on the Hugging Face Hub, or its folder.
    pixels : int
        The width and height to which images are resized. 0 stands for the usual 224.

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
        return f"backbone-v1-{digest[:16]}-{self.pixels}"

    def load(self, shape: tuple[int, ...], device: str) -> Extract:
        """Return the function that extracts the features of such images, on this torch device."""
        import torch
        from torch.nn.functional import interpolate, normalize

        model, processor = self._pretrained()
        model.to(device).eval()
        size = self.pixels or _USUAL_PIXELS
        mean = torch.tensor(processor.get("image_mean", 0.5), device=device).view(-1, 1, 1)
        deviation = torch.tensor(processor.get("image_std", 0.5), device=device).view(-1, 1, 1)
        options = {}
        if "interpolate_pos_encoding" in inspect.signature(model.forward).parameters:
            options["interpolate_pos_encoding"] = True

        def pooled_states(images: "Tensor") -> "Tensor":
            resized = interpolate(images, size, mode="bicubic").clamp(0, 1)
            states = model((resized - mean) / deviation, **options).last_hidden_state
            is_feature_map = states.ndim == 4  # Or else tokens, of which the first sums up.
            return states.mean(dim=(2, 3)) if is_feature_map else states[:, 0]

        @torch.no_grad()
        def extract(images: "Tensor") -> "Tensor":
            in_colour = images.expand(-1, 3, -1, -1)
            features = torch.cat([pooled_states(part) for part in in_colour.split(_BACKBONE_BATCH)])
            return normalize(features) * features.shape[1] ** 0.5

        return extract

    def _pretrained(self) -> tuple[Any, dict[str, Any]]:
        """Return the model, and the settings of its image processor."""
        try:
            from transformers import AutoModel, ImageProcessingMixin
        except ImportError:
            raise ValueError("A backbone needs transformers: pip install transformers.") from None
        try:
            processor, _ = ImageProcessingMixin.get_image_processor_dict(self.name)
            timm_settings = processor.get("pretrained_cfg", {})
            for key in ("mean", "std"):
                if key in timm_settings:
                    processor[f"image_{key}"] = timm_settings[key]
            return AutoModel.from_pretrained(self.name).float(), processor
        except (OSError, ImportError, ValueError) as error:
            raise ValueError(
                f"Cannot load the backbone {self.name!r}. Give the name of an image model on the "
                f"Hugging Face Hub, such as facebook/dinov2-small, or its folder. {error}"
            ) from error

    def __str__(self) -> str:
        return self.name


Extractor = Scattering | Backbone
