"""Selects the three channels of an image that are read as red, green and blue."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ...base.errors import InputError
from ...base.option_names import format_option
from ...base.printable import quote_text, sanitise_text

MAX_LISTED_NAMES = 8
_MAX_LISTED_LAYERS = 40
# Cineon files from ImageMagick name their colour channels I, I2 and I3.
_COLOUR_CHANNELS = (("r", "g", "b"), ("red", "green", "blue"), ("i", "i2", "i3"))
_GREY_CHANNELS = ({"y"}, {"i"}, {"l"})
_AUXILIARY_CHANNELS = {"a", "alpha", "z", "zback"}
# These are the names that renderers and compositors give to the final image.
_MAIN_LAYER_NAMES = {"rgba", "rgb", "beauty", "combined", "color", "colour", "c", "finalimage"}
_GENERATED_PART_NAME = re.compile(r"subimage\d+")


class ImagePart(NamedTuple):
    """A part of an EXR or a page of a TIFF. `name` is empty if the file gives none."""

    name: str
    channels: Sequence[str]
    is_thumbnail: bool = False


class ImageLayer(NamedTuple):
    """The channels of one part that share a prefix, by their lower-case names without it."""

    name: str
    part_index: int
    channels: dict[str, str]
    is_unnamed: bool

    def get_colour_channels(self) -> list[str]:
        """Return the full names of the red, green and blue channels, or none if it has none."""
        for keys in _COLOUR_CHANNELS:
            if self.channels.keys() >= set(keys):
                return [self.channels[key] for key in keys]
        if (keys := self.channels.keys() - _AUXILIARY_CHANNELS) in _GREY_CHANNELS:
            return [self.channels[key] for key in keys] * 3
        return []


def select_channels(
    path: Path, parts: Sequence[ImagePart], layer_name: str | None = None
) -> tuple[int, list[str]]:
    """Return the index of the part to read, and the names of its red, green and blue channels.

    Without `layer_name`, the main layer is selected. Raises an InputError if that is ambiguous, or
    if the layer's channels are neither RGB nor grey.
    """
    layers = _list_layers(parts)
    if layer_name is None:
        matches = _find_main_layers(
            [candidate for candidate in layers if not parts[candidate.part_index].is_thumbnail]
        )
        message = "it has no single main layer"
    else:
        matches = _find_named_layers(layers, layer_name)
        message = (
            f"it has {'more than one' if matches else 'no'} layer {quote_text(layer_name, 200)}"
        )
    if len(matches) != 1:
        names = format_names([layer.name for layer in layers], _MAX_LISTED_LAYERS)
        raise InputError(f"{path}: {message}; choose one with {format_option('--layer')}: {names}")
    (layer,) = matches
    names = list(layer.channels.values())
    if colour := layer.get_colour_channels():
        return layer.part_index, colour
    if layer_name is not None and len(names) == 1:
        return layer.part_index, names * 3
    raise InputError(f"{path}: the channel layout {format_names(names)} is neither RGB nor grey")


def _list_layers(parts: Sequence[ImagePart]) -> list[ImageLayer]:
    """Group the channels of `parts` into layers by their prefixes."""
    layers: dict[tuple[int, str], ImageLayer] = {}
    for index, part in enumerate(parts):
        part_name = "" if len(parts) == 1 or _GENERATED_PART_NAME.match(part.name) else part.name
        for channel in part.channels:
            prefix, _, key = channel.rpartition(".")
            is_repeated = f".{part_name}.".casefold() in f".{prefix}.".casefold()
            name = prefix if is_repeated else ".".join(filter(None, (part_name, prefix)))
            default_name = str(index + 1) if len(parts) > 1 else part.name or "rgba"
            layer = ImageLayer(name or default_name, index, {}, is_unnamed=not name)
            layers.setdefault((index, prefix), layer).channels[key.lower()] = channel
    return list(layers.values())


def _find_named_layers(layers: Sequence[ImageLayer], name: str) -> list[ImageLayer]:
    """Match the whole name, or else whole dot-separated components of it in any letter case."""
    folded = name.casefold()
    return (
        [layer for layer in layers if layer.name == name]
        or [layer for layer in layers if layer.name.casefold() == folded]
        or [layer for layer in layers if f".{folded}." in f".{layer.name.casefold()}."]
    )


def _find_main_layers(layers: Sequence[ImageLayer]) -> list[ImageLayer]:
    """Return the candidates for the final image. Of a stereo pair, the left view is the default."""

    def split_name(layer: ImageLayer) -> list[str]:
        return [
            component
            for component in re.split(r"[._]", layer.name.lower())
            if component not in ("left", "main")
        ]

    layers = [layer for layer in layers if "right" not in split_name(layer)] or layers
    colour = [layer for layer in layers if layer.get_colour_channels()]
    unnamed = [layer for layer in colour if layer.is_unnamed or not split_name(layer)]
    named = [
        layer
        for layer in colour
        if "".join(split_name(layer)) in _MAIN_LAYER_NAMES
        or layer.name.lower().endswith((".combined", ".beauty"))
    ]
    if unnamed and len(set(unnamed[0].get_colour_channels())) == 1:
        # Beside a named final image, an unnamed Y channel is a matte or a luminance pass.
        return [layer for layer in named if layer not in unnamed] or unnamed[:1]
    return unnamed[:1] or named or colour or list(layers)


def format_names(names: Sequence[str], max_count: int = MAX_LISTED_NAMES) -> str:
    """Return the first `max_count` names as printable text."""
    return sanitise_text(", ".join(names[:max_count])) + " and more" * (len(names) > max_count)
