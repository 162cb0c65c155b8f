"""Backbones against the outputs of transformers and timm, for tiny models with random weights."""

import hashlib

import numpy as np
import pytest
import timm
import torch
import transformers as hf
from PIL import Image

from flwr_mvu.files import private_cache
from flwr_mvu.vision.extractors import Backbone
from flwr_mvu.vision.features import _digest, cached_features

PIXELS = np.random.default_rng(0).integers(0, 256, (12, 3, 20, 20), dtype=np.uint8)
IMAGES = [Image.fromarray(image.transpose(1, 2, 0)) for image in PIXELS]
LAYERS = {
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}
VISION = {**LAYERS, "image_size": 32, "patch_size": 8}
TEXT = {**LAYERS, "vocab_size": 8, "bos_token_id": 0, "eos_token_id": 1}
STAGES = {"hidden_sizes": [8, 16], "depths": [1, 1]}
SWIN = {"image_size": 32, "embed_dim": 8, "depths": [1, 1], "num_heads": [1, 2], "window_size": 2}
COLOURS = {"image_mean": [0.2, 0.4, 0.6], "image_std": [0.3, 0.2, 0.1]}
SQUARE = {"size": {"height": 32, "width": 32}, **COLOURS}
CROPPED = {"size": {"shortest_edge": 40}, "crop_size": {"height": 32, "width": 32}, **COLOURS}
EDGE = {"size": {"shortest_edge": 32}, **COLOURS}


def pooler_output(model, pixel_values, **options):
    return model(pixel_values, **options).pooler_output


def image_features(model, pixel_values, **options):
    return model.get_image_features(pixel_values, **options).pooler_output


def what_the_classifier_reads(model, pixel_values, **options):
    model.classifier = torch.nn.Identity()
    return model(pixel_values, **options).logits


# Each has the model, its processor's class and settings, and the output that is expected.
MODELS = {
    "vit": (lambda: hf.ViTModel(hf.ViTConfig(**VISION)), "ViT", SQUARE, pooler_output),
    "vit classifier": (
        lambda: hf.ViTForImageClassification(hf.ViTConfig(**VISION)),
        "ViT",
        SQUARE,
        what_the_classifier_reads,
    ),
    "dinov2": (lambda: hf.Dinov2Model(hf.Dinov2Config(**VISION)), "Bit", CROPPED, pooler_output),
    "resnet": (
        lambda: hf.ResNetForImageClassification(hf.ResNetConfig(embedding_size=8, **STAGES)),
        "ConvNext",
        EDGE,
        what_the_classifier_reads,
    ),
    "convnext": (
        lambda: hf.ConvNextForImageClassification(hf.ConvNextConfig(num_stages=2, **STAGES)),
        "ConvNext",
        EDGE,
        what_the_classifier_reads,
    ),
    "swin": (
        lambda: hf.SwinForImageClassification(hf.SwinConfig(**SWIN)),
        "ViT",
        SQUARE,
        what_the_classifier_reads,
    ),
    "siglip": (
        lambda: hf.SiglipModel(hf.SiglipConfig(text_config=TEXT, vision_config=VISION)),
        "Siglip",
        SQUARE,
        image_features,
    ),
    "siglip vision": (
        lambda: hf.SiglipVisionModel(hf.SiglipVisionConfig(**VISION)),
        "Siglip",
        SQUARE,
        pooler_output,
    ),
    "clip": (
        lambda: hf.CLIPModel(hf.CLIPConfig(text_config=TEXT, vision_config=VISION)),
        "CLIP",
        CROPPED,
        image_features,
    ),
    "clip vision": (
        lambda: hf.CLIPVisionModel(hf.CLIPVisionConfig(**VISION)),
        "CLIP",
        CROPPED,
        pooler_output,
    ),
}
TAKE_ANY_SIZE = ("dinov2", "resnet", "convnext", "swin")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def save(folder, model, processor="ViT", settings=SQUARE):
    processor = getattr(hf, f"{processor}ImageProcessor")(**settings)
    processor.save_pretrained(folder)
    model.save_pretrained(folder)
    return processor


def save_timm(folder, name):
    options = {"dynamic_img_size": False} if "vit" in name else {}
    model = timm.create_model(name, pretrained_cfg_overlay={"crop_pct": 0.8}, **options).eval()
    saved_options = options | {"num_classes": model.num_classes}
    timm.models._hub.save_for_hf(model, folder, model_args=saved_options, safe_serialization=True)
    return model


def whole_images(pixels, mean, deviation):
    resized = torch.nn.functional.interpolate(torch.tensor(PIXELS) / 255, pixels, mode="bicubic")
    resized = (255 * resized).clamp(0, 255).round().permute(0, 2, 3, 1).numpy()
    return torch.tensor((resized / 255 - mean) / deviation).float().permute(0, 3, 1, 2)


def assert_features(folder, pixels, expected):
    rows = expected.detach().flatten(1).numpy()
    rows = rows / np.sqrt(np.mean(rows**2, axis=1, keepdims=True))
    found = cached_features(PIXELS, Backbone(str(folder), pixels))
    np.testing.assert_allclose(found, rows, rtol=1e-3, atol=1e-4)  # They are float16.


@pytest.mark.parametrize("name", MODELS)
def test_features_come_from_the_models_own_processor_and_pooled_output(name, tmp_path):
    build, processor_name, settings, output = MODELS[name]
    model = build().eval()
    processor = save(tmp_path, model, processor_name, settings)
    pixel_values = processor(IMAGES, return_tensors="pt").pixel_values
    assert_features(tmp_path, 0, output(model, pixel_values))

    options = {} if name in TAKE_ANY_SIZE else {"interpolate_pos_encoding": True}
    smaller = whole_images(16, COLOURS["image_mean"], COLOURS["image_std"])
    assert_features(tmp_path, 16, output(model, smaller, **options))


@pytest.mark.parametrize("name", ["test_resnet", "test_vit"])
def test_a_timm_model_gives_what_its_classifier_reads(name, tmp_path):
    model = save_timm(tmp_path, name)
    settings = timm.data.resolve_model_data_config(model)
    transform = timm.data.create_transform(**settings)

    def pooled(pixel_values):
        return model.forward_head(model.forward_features(pixel_values), pre_logits=True)

    assert_features(tmp_path, 0, pooled(torch.stack([transform(image) for image in IMAGES])))
    if name == "test_resnet":
        assert_features(tmp_path, 48, pooled(whole_images(48, settings["mean"], settings["std"])))
    else:
        with pytest.raises(ValueError, match="Set backbone-pixels to 0"):
            cached_features(PIXELS, Backbone(str(tmp_path), 48))


def test_a_grey_image_is_taken_as_one_in_colour(tmp_path):
    save(tmp_path, MODELS["dinov2"][0]())
    grey = PIXELS[:, :1]
    backbone = Backbone(str(tmp_path))
    in_colour = cached_features(grey.repeat(3, axis=1), backbone)
    np.testing.assert_array_equal(cached_features(grey, backbone), in_colour)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: hf.ViTMAEModel(hf.ViTMAEConfig(**VISION)), "no pooled output"),
        (
            lambda: hf.SiglipVisionModel(hf.SiglipVisionConfig(**VISION, vision_use_head=False)),
            "no pooled output",
        ),
        (lambda: hf.BeitModel(hf.BeitConfig(**VISION), add_pooling_layer=False), "trained pooler"),
        (lambda: hf.BertModel(hf.BertConfig(**TEXT)), "failed on these images"),
    ],
)
def test_a_model_without_a_trained_pooled_output_is_refused(build, cause, tmp_path):
    save(tmp_path, build())
    with pytest.raises(ValueError, match=cause):
        cached_features(PIXELS, Backbone(str(tmp_path)))


def test_a_model_without_a_processor_or_a_folder_is_refused(tmp_path):
    MODELS["dinov2"][0]().save_pretrained(tmp_path)
    for folder in (tmp_path, tmp_path / "absent"):
        with pytest.raises(ValueError, match="Cannot load the backbone"):
            cached_features(PIXELS, Backbone(str(folder)))


def test_features_that_0_3_has_cached_are_not_taken(tmp_path):
    save(tmp_path, MODELS["swin"][0]())
    stamps = [(file.name, file.stat().st_mtime_ns) for file in sorted(tmp_path.glob("*"))]
    key = hashlib.sha256(repr((str(tmp_path), stamps, PIXELS.shape[1:])).encode()).hexdigest()
    name = f"backbone-v1-{key[:16]}-0-{_digest(PIXELS)}.float16"
    np.zeros((len(PIXELS), 16), np.float16).tofile(private_cache("features") / name)
    assert cached_features(PIXELS, Backbone(str(tmp_path))).any()
