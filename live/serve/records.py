"""Defines the server's state as immutable records. Each field's `json_key` is its external name."""

import secrets
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from ...base.printable import sanitise_text

SCRATCH_PREFIX = ".reading-"  # the prefix of a scratch directory in which an upload is being read
JOINERS = "\u200c\u200d"  # zero-width characters that Persian, Indic scripts and emoji need
MAX_NAME_LENGTH = 200
MAX_LAYERS = 32
MAX_LOOKS = 1000
LIBRARY_ENTRIES = 16
MAX_ERROR_CODES = 65536.0  # in codes: more than the widest output has


def clean_name(text: str) -> str:
    """Return `text` on one line, in Unicode NFC, with control characters escaped."""
    line = unicodedata.normalize("NFC", " ".join(text.split()))[:MAX_NAME_LENGTH]
    escaped = "".join(char if char in f" {JOINERS}" else sanitise_text(char) for char in line)
    return escaped[:MAX_NAME_LENGTH].strip()


Name = Annotated[str, AfterValidator(clean_name)]
FileId = Annotated[str, Field(pattern=r"^[0-9a-f]{32}\.[a-z0-9]{1,8}$")]  # a digest and a suffix
Bound = Annotated[float, Field(gt=0, le=MAX_ERROR_CODES)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Slopes = tuple[NonNegative, NonNegative, NonNegative]
LayerId = Annotated[str, Field(pattern=r"^[0-9a-z_]{0,32}$")]
GradeField = Literal[
    "slope_r", "slope_g", "slope_b",
    "offset_r", "offset_g", "offset_b",
    "power_r", "power_g", "power_b",
    "saturation",
]  # fmt: skip
GRADE_FIELDS: tuple[GradeField, ...] = get_args(GradeField)


def json_key(key: str, **constraints: Any) -> Any:
    """Return the annotation that fixes a field's `key` in JSON, whatever the field is called."""
    return Field(alias=key, **constraints)


class Record(BaseModel):
    """An immutable, validated record. Python code uses its field names, and JSON only its keys."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        strict=True,
        validate_by_name=True,
        serialize_by_alias=True,
    )

    @classmethod
    def from_json(cls, data: str | bytes) -> Self:
        """Parse `data`. Raise ValidationError for an unknown key or an invalid value."""
        return cls.model_validate_json(data, by_alias=True, by_name=False)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with the fields in `changes` replaced. The new values are not validated."""
        return self.model_copy(update=changes)


def format_validation_error(error: ValidationError) -> str:
    """Return the location and message of the first failure in `error`, on one line."""
    first_error = error.errors()[0]
    location = ".".join(map(str, first_error["loc"]))
    return sanitise_text(f"{location}: {first_error['msg']}" if location else first_error["msg"])[
        :300
    ]


class _Layer(Record):
    """The fields of every layer. `id` identifies a layer within its look, wherever it is moved."""

    id: Annotated[LayerId, json_key("id")] = ""
    name: Annotated[Name, json_key("name")] = ""
    enabled: Annotated[bool, json_key("on")] = True


class FileLayer(_Layer):
    """A layer that applies look number `entry` of `file` in the store."""

    kind: Annotated[Literal["file"], json_key("kind")] = "file"
    file: Annotated[FileId, json_key("file")]
    entry: Annotated[int, json_key("entry", ge=0)] = 0


class GradeLayer(_Layer):
    """An ASC CDL. `file` and `entry` are its origin, and `clip` is its key in
    `ServerState.clips`.
    """

    kind: Annotated[Literal["grade"], json_key("kind")] = "grade"
    slope: Annotated[Slopes, json_key("slope")] = (1.0, 1.0, 1.0)
    offset: Annotated[tuple[float, float, float], json_key("offset")] = (0.0, 0.0, 0.0)
    power: Annotated[tuple[Positive, Positive, Positive], json_key("power")] = (1.0, 1.0, 1.0)
    saturation: Annotated[NonNegative, json_key("saturation")] = 1.0
    clamp: Annotated[bool, json_key("clamp")] = True
    file: Annotated[FileId | None, json_key("file")] = None
    entry: Annotated[int, json_key("entry", ge=0)] = 0
    clip: Annotated[str | None, json_key("clip")] = None

    def get_values(self) -> dict[GradeField, float]:
        """Return the ten numbers of the CDL by field name."""
        numbers = (*self.slope, *self.offset, *self.power, self.saturation)
        return dict(zip(GRADE_FIELDS, numbers, strict=True))

    def replace_values(self, values: Mapping[GradeField, float]) -> "GradeLayer":
        """Return a copy with `values` set. Raise ValidationError if one is out of range."""
        numbers = tuple({**self.get_values(), **values}.values())
        changes = {"slope": numbers[:3], "offset": numbers[3:6], "power": numbers[6:9]}
        return GradeLayer.model_validate({**dict(self), **changes, "saturation": numbers[9]})


class BuiltinLayer(_Layer):
    """A layer whose `look` is the name of a built-in look, or `ocio://CONFIG#ROUTE` in a built-in
    config.
    """

    kind: Annotated[Literal["builtin"], json_key("kind")] = "builtin"
    look: Annotated[Name, json_key("look")]


class LevelsLayer(_Layer):
    """A layer that scales 0..1 to `black..white` or, with `expand`, that range to 0..1."""

    kind: Annotated[Literal["levels"], json_key("kind")] = "levels"
    black: Annotated[float, json_key("black", ge=0, lt=0.5)]
    white: Annotated[float, json_key("white", gt=0.5, le=1)]
    expand: Annotated[bool, json_key("expand")] = False


Layer = Annotated[FileLayer | GradeLayer | BuiltinLayer | LevelsLayer, Field(discriminator="kind")]
NEUTRAL_GRADE = GradeLayer(name="Grade")


def _check_values(values: dict[GradeField, float]) -> dict[GradeField, float]:
    NEUTRAL_GRADE.replace_values(values)
    return values


GradeValues = Annotated[dict[GradeField, float], AfterValidator(_check_values)]


class Clip(Record):
    """A clip's `source` grade from its file, and its `trim`: the fields that the user has set."""

    name: Annotated[Name, json_key("name")]
    source: Annotated[GradeValues, json_key("source")]
    trim: Annotated[GradeValues, json_key("trim")] = {}

    def get_values(self) -> dict[GradeField, float]:
        """Return the source grade with the trim applied."""
        return NEUTRAL_GRADE.get_values() | self.source | self.trim

    def add_trim(self, values: Mapping[GradeField, float]) -> Self:
        """Return a copy trimmed to `values`. A field that returns to its source is untrimmed."""
        trim = {**self.trim, **values}
        for field, value in values.items():
            if value == self.source.get(field):
                del trim[field]
        return self.replace(trim=trim)


class Look(Record):
    """A chain of layers.

    `max_error` replaces the server's bound, and is a hard limit. With `any_grade` it limits only
    the error of the approximation with neutral grades, and every grade is then accepted.
    """

    name: Annotated[Name, json_key("name")] = ""
    layers: Annotated[tuple[Layer, ...], json_key("layers", max_length=MAX_LAYERS)] = ()
    max_error: Annotated[Bound | None, json_key("max_error")] = None
    any_grade: Annotated[bool, json_key("any_grade")] = False

    def get_effective_layers(self) -> tuple[Layer, ...]:
        """Return the enabled layers, without the fields that do not affect the image."""
        return tuple(
            layer.replace(id="", name="", file=None, entry=0, clip=None)
            if isinstance(layer, GradeLayer)
            else layer.replace(id="", name="")
            for layer in self.layers
            if layer.enabled
        )

    def find_layer(self, layer_id: str | None) -> Layer | None:
        """Return the layer with the id `layer_id`, if the look has one."""
        return next((layer for layer in self.layers if layer.id == layer_id), None)

    def replace_layer(self, new: Layer) -> Self:
        """Return a copy with `new` instead of the layer that has the same id."""
        return self.replace(layers=tuple(new if old.id == new.id else old for old in self.layers))

    def assign_layer_ids(self) -> Self:
        """Return a copy in which every layer has a unique id."""
        layers: dict[str, Layer] = {}
        for layer in self.layers:
            layer_id = layer.id if layer.id and layer.id not in layers else secrets.token_hex(6)
            layers[layer_id] = layer.replace(id=layer_id)
        return self.replace(layers=tuple(layers.values()))

    def get_neutral_layers(self, saturation: float) -> tuple[Layer, ...]:
        """Return the effective layers with neutral grades. A grade whose saturation is not 1 gets
        `saturation`.
        """
        return tuple(
            GradeLayer(clamp=layer.clamp, saturation=1.0 if layer.saturation == 1 else saturation)
            if isinstance(layer, GradeLayer)
            else layer
            for layer in self.get_effective_layers()
        )

    def get_files(self) -> set[str]:
        """Return the ids of the stored files that the layers use."""
        layers = (layer for layer in self.layers if isinstance(layer, FileLayer | GradeLayer))
        return {layer.file for layer in layers if layer.file}


class UploadedFile(Record):
    """A `file` in the store, with the `name` that it was uploaded under and the user's `label`."""

    file: Annotated[FileId, json_key("file")]
    name: Annotated[Name, json_key("name")]
    label: Annotated[Name, json_key("label")] = ""


# The next two records have the keys of the ColorBox's API.
class ColorBoxStage(Record):
    """The settings of one stage, which reads its dynamic table or else `library_entry`. Entry 0 is
    none.
    """

    enabled: Annotated[bool, json_key("enabled")] = False
    dynamic: Annotated[bool, json_key("dynamic")] = False
    library_entry: Annotated[int, json_key("libraryEntry", ge=0, le=LIBRARY_ENTRIES)] = 0


Colorimetry = Literal["Auto", "BT.709", "BT.2020"]
PipelineRange = Literal["SMPTEFull", "SMPTENarrow", "SMPTESDIFull"]


class ColorBoxPipeline(Record):
    """The ColorBox's seven stages, in signal order, and its signal settings."""

    lut1d_1: Annotated[ColorBoxStage, json_key("lut1d_1")] = ColorBoxStage()
    m3x3_2: Annotated[ColorBoxStage, json_key("m3x3_2")] = ColorBoxStage()
    lut1d_2: Annotated[ColorBoxStage, json_key("lut1d_2")] = ColorBoxStage()
    lut3d_1: Annotated[ColorBoxStage, json_key("lut3d_1")] = ColorBoxStage()
    lut1d_3: Annotated[ColorBoxStage, json_key("lut1d_3")] = ColorBoxStage()
    m3x3_3: Annotated[ColorBoxStage, json_key("m3x3_3")] = ColorBoxStage()
    lut1d_4: Annotated[ColorBoxStage, json_key("lut1d_4")] = ColorBoxStage()
    in_colorimetry: Annotated[Colorimetry, json_key("inColorimetry")] = "Auto"
    in_range: Annotated[PipelineRange, json_key("inRange")] = "SMPTEFull"
    out_colorimetry: Annotated[Colorimetry, json_key("outColorimetry")] = "Auto"
    out_range: Annotated[PipelineRange, json_key("outRange")] = "SMPTEFull"
    transfer_characteristic: Annotated[
        Literal["Auto", "SDR", "HLG", "PQ"], json_key("transferCharacteristic")
    ] = "Auto"
    csc_filter: Annotated[Literal["None", "Auto", "Full", "Light"], json_key("cscFilter")] = "None"


class ColorBoxSettings(Record):
    """Everything that ColorBox programs have set. `library` has keys like `lut_3d/16`, and
    `dynamic` is keyed by stage name.
    """

    pipeline: Annotated[ColorBoxPipeline, json_key("pipeline")] = ColorBoxPipeline()
    library: Annotated[dict[str, UploadedFile], json_key("library")] = {}
    dynamic: Annotated[dict[str, FileId], json_key("dynamic")] = {}
    preview_tap: Annotated[Literal["INPUT", "OUTPUT"], json_key("preview_tap")] = "OUTPUT"
    host_name: Annotated[Name, json_key("host_name")] = "lutloom"
    organization: Annotated[Name, json_key("organization")] = ""
    max_error: Annotated[Bound | None, json_key("max_error")] = None


class ServerState(Record):
    """Everything that the store holds.

    `source` selects the requested look. `accepted` is the last look that the box took, and
    `accepted_stages` has the ColorBox settings that it came from, or None if it was the chain.
    With `show_chart` the preview shows the chart, and `image` is retained.
    """

    source: Annotated[Literal["chain", "colorbox"], json_key("source")] = "chain"
    bypass: Annotated[bool, json_key("bypass")] = False
    chain: Annotated[Look, json_key("chain")] = Look(layers=(NEUTRAL_GRADE.replace(id="grade0"),))
    accepted: Annotated[Look, json_key("accepted")] = Look()
    accepted_stages: Annotated[ColorBoxSettings | None, json_key("accepted_stages")] = None
    looks: Annotated[tuple[Look, ...], json_key("looks")] = ()
    clips: Annotated[dict[str, Clip], json_key("clips")] = {}
    image: Annotated[UploadedFile | None, json_key("picture")] = None
    show_chart: Annotated[bool, json_key("show_chart")] = False
    colorbox: Annotated[ColorBoxSettings, json_key("colorbox")] = ColorBoxSettings()

    def iter_files(self) -> Iterator[str]:
        """Yield the id of every stored file that the state refers to."""
        for look in self.chain, self.accepted, *self.looks:
            yield from look.get_files()
        yield from self.colorbox.dynamic.values()
        yield from (upload.file for upload in self.colorbox.library.values())
        if self.image:
            yield self.image.file
