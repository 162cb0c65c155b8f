"""A pretrained image model, called as its makers call it. `extractors.Backbone` builds on it."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate
from torchvision.transforms.functional import to_pil_image

_WHITE = 255
_CLASS_TOKEN_MODELS = ("deit", "vit", "vit_msn")
"""Their classifiers read the class token, so their checkpoints seldom hold a pooler."""
_ADVICE = (
    "Give the name of an image model on the Hugging Face Hub, such as facebook/dinov2-small, or "
    "its folder."
)


class PooledModel:
    """A model's own image processor, followed by the model up to its pooled output.

    Parameters
    ----------
    name : str
        The model's name on the Hugging Face Hub, or its folder.
    pixels : int
        If it is not 0, whole images are resized to this width and height, and are not cropped.
    device : str
        The torch device.

    Raises
    ------
    ValueError
        If the model cannot be loaded, if its checkpoint lacks weights that the output depends on,
        or if it gives no pooled output for images of that size.
    """

    def __init__(self, name: str, pixels: int, device: str) -> None:
        model, missing_weights, processor = _load(name)
        self._name = name
        self._pixels = pixels
        self._device = device
        self._process = _without_resizing(processor, pixels) if pixels else processor
        self._reads_class_token = _reads_class_token(model, missing_weights)
        if self._reads_class_token:
            missing_weights = [key for key in missing_weights if not key.startswith("pooler.")]
        if missing_weights:
            raise ValueError(
                f"The backbone {name!r} has no trained {missing_weights[0]}, so its features "
                f"would be random. {_ADVICE}"
            )

        model.float().to(device).eval()
        self._forward = getattr(model, "get_image_features", model.forward)  # As CLIP has text too.
        self._options = {}
        if pixels and "interpolate_pos_encoding" in inspect.signature(self._forward).parameters:
            self._options["interpolate_pos_encoding"] = True

    @torch.no_grad()
    def __call__(self, images: Tensor) -> Tensor:
        """Return a row for each of these grey or RGB images, whose values are in [0, 1]."""
        if self._pixels:
            images = interpolate(images, self._pixels, mode="bicubic").clamp(0, 1)
        as_bytes = (images * _WHITE).round().byte()
        pictures = [to_pil_image(image).convert("RGB") for image in as_bytes]
        inputs = self._process(pictures, return_tensors="pt").to(self._device)
        outputs = self._run(inputs)
        if self._reads_class_token:
            return outputs.last_hidden_state[:, 0]

        pooled = getattr(outputs, "pooler_output", None)
        if not isinstance(pooled, Tensor) or pooled.numel() != len(images) * pooled.shape[1]:
            raise ValueError(
                f"The backbone {self._name!r} has no pooled output for an image. {_ADVICE}"
            )
        return pooled.flatten(1)

    def _run(self, inputs: Any) -> Any:
        try:
            return self._forward(**inputs, **self._options)
        except (AssertionError, RuntimeError, TypeError, ValueError) as error:
            cure = "Set backbone-pixels to 0, for its own size." if self._pixels else _ADVICE
            raise ValueError(
                f"The backbone {self._name!r} has failed on these images: {error} {cure}"
            ) from error


def _load(name: str) -> tuple[Any, list[str], Any]:
    """Return the model, the names of the weights that its checkpoint lacks, and its processor."""
    try:
        from transformers import AutoConfig, AutoImageProcessor, AutoModel
    except ImportError:
        raise ValueError("A backbone needs transformers: pip install transformers.") from None
    try:
        processor = AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
        config = AutoConfig.from_pretrained(name, trust_remote_code=False)
        timm_arguments = getattr(config, "model_args", None) or {}
        timm_arguments.pop("num_classes", None)  # timm saves it, and transformers sets it itself.
        model, report = AutoModel.from_pretrained(
            name, config=config, trust_remote_code=False, output_loading_info=True
        )
    except (OSError, ImportError, ValueError) as error:
        raise ValueError(f"Cannot load the backbone {name!r}. {_ADVICE} {error}") from error
    return model, sorted(report["missing_keys"]), processor


def _reads_class_token(model: Any, missing_weights: list[str]) -> bool:
    """Return whether the model sums an image up in its class token, and has no trained pooler."""
    lacks_pooler = any(key.startswith("pooler.") for key in missing_weights)
    has_trained_pooler = hasattr(model, "pooler") and not lacks_pooler
    return model.config.model_type in _CLASS_TOKEN_MODELS and not has_trained_pooler


def _without_resizing(processor: Any, pixels: int) -> Callable[..., Any]:
    """Return the processor for images that are `pixels` wide and high, and are to stay so."""
    if hasattr(processor, "data_config"):  # timm's processor takes no options in a call.
        whole_image = {"input_size": (3, pixels, pixels), "crop_pct": 1.0}
        return type(processor)(processor.data_config | whole_image)
    return partial(processor, do_resize=False, do_center_crop=False)
