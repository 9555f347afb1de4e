"""Converts the ColorBox's stages to a chain of layers, and defines its calibration pattern."""

from typing import Annotated

import numpy as np
from pydantic import Field

from ....base.errors import InputError
from ....gen.ir.steps import Floats
from ..records import (
    ColorBoxSettings,
    ColorBoxStage,
    FileLayer,
    Layer,
    LevelsLayer,
    Look,
    Record,
    json_key,
)
from .formats import MAX_12_BIT_CODE, STAGE_TAGS

LOOK_NAME = "ColorBox stages"
# By a stage's prefix.
LIBRARY_BY_STAGE_TYPE = {"lut1d": "lut_1d", "lut3d": "lut_3d", "m3x3": "matrix"}
LIBRARY_TITLES = {"lut_1d": "1D LUT", "lut_3d": "3D LUT", "matrix": "Matrix"}
# The 12-bit codes of black and white inside the pipeline, where they are not 0 and 4095.
_LEVELS = {"SMPTENarrow": (256, 3760), "SMPTESDIFull": (16, 4079)}


def get_library_kind(stage: str) -> str:
    """Return the kind of library from which the stage named `stage` takes its tables."""
    return LIBRARY_BY_STAGE_TYPE[stage.partition("_")[0]]


def get_library_key(name: str, stage: ColorBoxStage) -> str | None:
    """Return the key of the library entry that `stage` applies, or None if it applies none."""
    uses_library = stage.enabled and not stage.dynamic and stage.library_entry
    return f"{get_library_kind(name)}/{stage.library_entry}" if uses_library else None


def build_colorbox_look(settings: ColorBoxSettings) -> Look:
    """Return the enabled stages of `settings` as a look, between any range conversions."""
    layers: list[Layer] = [*_create_range_layers(settings.pipeline.in_range, expand=False)]
    for number, name in enumerate(STAGE_TAGS, 1):
        stage: ColorBoxStage = getattr(settings.pipeline, name)
        title = f"Stage {number}, {LIBRARY_TITLES[get_library_kind(name)]}"
        if stage.enabled and stage.dynamic and name in settings.dynamic:
            layers.append(FileLayer(id=name, name=f"{title}: dynamic", file=settings.dynamic[name]))
        elif entry := settings.library.get(get_library_key(name, stage) or ""):
            label = entry.label or entry.name
            layers.append(FileLayer(id=name, name=f"{title}: {label}", file=entry.file))
    layers += _create_range_layers(settings.pipeline.out_range, expand=True)
    return Look(name=LOOK_NAME, layers=tuple(layers), max_error=settings.max_error)


def _create_range_layers(range_name: str, expand: bool) -> list[LevelsLayer]:
    """Return the layer that scales into the pipeline range `range_name` or, with `expand`, out of
    it. Full range needs none.
    """
    if range_name not in _LEVELS:
        return []
    black, white = (code / MAX_12_BIT_CODE for code in _LEVELS[range_name])
    title = f"From {range_name}" if expand else f"To {range_name}"
    layer_id = "out_range" if expand else "in_range"
    return [LevelsLayer(id=layer_id, name=title, black=black, white=white, expand=expand)]


UnitInterval = Annotated[float, Field(ge=0, le=1)]
Code = Annotated[int, Field(ge=0, le=65535)]


class PatchColour(Record):
    bit_depth: Annotated[int, json_key("depth", ge=8, le=16)] = 10
    red: Annotated[Code, json_key("red")] = 0
    green: Annotated[Code, json_key("green")] = 0
    blue: Annotated[Code, json_key("blue")] = 0

    def to_rgb(self) -> tuple[float, ...]:
        """Return the colour in 0..1. Raise InputError if a code does not fit `bit_depth`."""
        codes, max_code = (self.red, self.green, self.blue), (1 << self.bit_depth) - 1
        if max(codes) > max_code:
            raise InputError(f"the colour {codes} does not fit its depth of {self.bit_depth} bits")
        return tuple(code / max_code for code in codes)


class Rectangle(Record):
    left: Annotated[UnitInterval, json_key("xstart")] = 0
    top: Annotated[UnitInterval, json_key("ystart")] = 0
    width: Annotated[UnitInterval, json_key("width")] = 0
    height: Annotated[UnitInterval, json_key("height")] = 0


class CalibrationPattern(Record):
    """A rectangular patch on a background, which replaces the box's input."""

    background: Annotated[PatchColour, json_key("bgColor")] = PatchColour()
    foreground: Annotated[PatchColour, json_key("fgColor")] = PatchColour()
    rectangle: Annotated[Rectangle, json_key("fgRect")] = Rectangle()
    stamp: Annotated[str, json_key("stamp", max_length=200)] = ""

    def get_uniform_colour(self) -> tuple[float, ...] | None:
        """Return the colour of the whole frame, or None if the frame has two colours."""
        patch, background, area = self.foreground.to_rgb(), self.background.to_rgb(), self.rectangle
        if area == Rectangle(width=1, height=1):
            return patch
        return background if patch == background or area.width * area.height == 0 else None

    def render_image(self, width: int, height: int) -> Floats:
        area = self.rectangle
        x, y = (np.arange(width) + 0.5) / width, (np.arange(height)[:, None] + 0.5) / height
        in_columns = (x >= area.left) & (x < area.left + area.width)
        in_rows = (y >= area.top) & (y < area.top + area.height)
        return np.where(
            (in_columns & in_rows)[..., None], self.foreground.to_rgb(), self.background.to_rgb()
        )
