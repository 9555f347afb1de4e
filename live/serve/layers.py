"""Converts layers to process lists, and uploaded files to layers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from ...base.errors import InputError
from ...gen.formats.builtin import PREFIX
from ...gen.formats.readers.signatures import CONFIG_SCHEME
from ...gen.ir.nodes import CDL, Range
from ...gen.ir.processlist import ProcessList
from ...gen.ir.steps import broadcast_to_rgb
from .aces import create_route_layer, is_camera, is_view, load_builtin_look
from .amf import LINEAR_SPACE, AmfPart, get_amf_part
from .colorbox.formats import read_message
from .records import (
    NEUTRAL_GRADE,
    BuiltinLayer,
    FileLayer,
    GradeLayer,
    Layer,
    LevelsLayer,
    Look,
    clean_name,
)
from .store import DYNAMIC_SUFFIX, Store
from .uploads import UploadContents, get_upload_suffix, read_upload

MAX_CACHED_FILES = 40  # more than one chain can name


@contextmanager
def prefix_errors(name: str) -> Iterator[None]:
    """Prefix an InputError from the block with `name`, the user's name for a file or a layer."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{clean_name(name)}: {error}" if name else str(error)) from None


class LayerLoader:
    """Parses the store's files on demand, which may take seconds, and caches the most recent."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._read_upload = lru_cache(MAX_CACHED_FILES)(self._parse_file)
        # A stream must not evict the others.
        self._read_dynamic = lru_cache(MAX_CACHED_FILES)(self._parse_file)

    def load_file(self, file: str) -> UploadContents:
        """Return the parsed contents of `file` in the store. Raise InputError if it is missing or
        damaged.
        """
        return (self._read_dynamic if file.endswith(DYNAMIC_SUFFIX) else self._read_upload)(file)

    def _parse_file(self, file: str) -> UploadContents:
        data = self._store.read_file(file)
        if file.endswith(DYNAMIC_SUFFIX):
            return UploadContents(["dynamic"], [read_message(data)])
        return read_upload(data, Path(file).suffix, self._store.directory)

    def build_chain(self, layers: Sequence[Layer], title: str = "") -> ProcessList:
        """Return the enabled `layers`, in order, as one process list."""
        parts = [self.load_layer(layer) for layer in layers if layer.enabled]
        chain = sum(parts[1:], parts[0]) if parts else ProcessList()
        return replace(chain, title=title or chain.title, origin="")

    def build_parts(self, layers: Sequence[Layer]) -> list[ProcessList]:
        """Return a process list for each enabled layer, whose `origin` is its name on a command
        line, if it has one.
        """
        return [
            replace(self.load_layer(layer), origin=_get_origin(layer))
            for layer in layers
            if layer.enabled
        ]

    def load_layer(self, layer: Layer) -> ProcessList:
        """Return the process list that `layer` applies."""
        with prefix_errors(layer.name):
            match layer:
                case FileLayer():
                    return self.load_file(layer.file).get_look(layer.entry)
                case BuiltinLayer():
                    return load_builtin_look(layer.look)
                case LevelsLayer():
                    low, high = layer.black, layer.white
                    limits = (low, high, 0, 1) if layer.expand else (0, 1, low, high)
                    return ProcessList([Range(*limits, clamp=False, name=layer.name)])
                case GradeLayer():
                    return ProcessList([to_cdl(layer)])


def _get_origin(layer: Layer) -> str:
    """Return the command-line argument that names `layer`, or "" if none does."""
    if isinstance(layer, BuiltinLayer):
        return layer.look if CONFIG_SCHEME.match(layer.look) else PREFIX + layer.look
    is_whole_file = isinstance(layer, FileLayer) and not (
        layer.file.endswith(DYNAMIC_SUFFIX) or get_amf_part(layer)
    )
    return layer.name if is_whole_file else ""


def create_layer_from_argument(source: str, store: Store) -> Layer:
    """Return a layer for the command-line look `source`, and add its file to `store`.

    Raise InputError if `source` could not have been uploaded.
    """
    if CONFIG_SCHEME.match(source):
        return create_route_layer(source)
    if source.startswith(PREFIX):
        return BuiltinLayer(name=source.removeprefix(PREFIX), look=source.removeprefix(PREFIX))
    path = Path(source)
    with prefix_errors(path.name):
        try:
            data, suffix = path.read_bytes(), get_upload_suffix(path.name)
        except OSError:
            raise InputError("it is not one whole file") from None
        entry = read_upload(data, suffix, store.directory).first_usable_entry
        return FileLayer(name=path.name, file=store.add_file(data, suffix), entry=entry)


def create_layer(contents: UploadContents, file: str, entry: int, name: str) -> Layer:
    """Return a layer for look number `entry` of `file`. A single forward CDL becomes an editable
    grade.
    """
    nodes = contents.get_look(entry).nodes
    if len(nodes) == 1 and isinstance(cdl := nodes[0], CDL) and cdl.style.startswith("Fwd"):
        slope, offset, power = (
            tuple(broadcast_to_rgb(values).tolist())
            for values in (cdl.slope, cdl.offset, cdl.power)
        )
        return GradeLayer(
            name=name,
            slope=slope,
            offset=offset,
            power=power,
            saturation=float(cdl.saturation),
            clamp=cdl.style == "Fwd",
            file=file,
            entry=entry,
        )
    return FileLayer(name=name, file=file, entry=entry)


def insert_layer(look: Look, new: Layer) -> tuple[Look, int]:
    """Return `look` with the layer `new` inserted, and that layer's index.

    A LUT goes last, but before an ACES view. A grade replaces an unmodified one, or else follows
    the last grade or the ACES camera, so that it stays before the show LUT.
    """
    layers = list(look.layers)
    cameras, views = (
        [position for position, layer in enumerate(layers) if has_role(layer)]
        for has_role in (is_camera, is_view)
    )
    grades = [position for position, layer in enumerate(layers) if isinstance(layer, GradeLayer)]
    default_grades = [position for position in grades if _is_default_grade(layers[position])]
    if isinstance(new, GradeLayer) and (cameras or views):
        new = new.replace(clamp=False)  # ACEScct values exceed 0..1
    if not isinstance(new, GradeLayer):
        index = min(views, default=len(layers))
    elif default_grades:
        new = new.replace(id=layers.pop(index := default_grades[0]).id)
    else:
        index = max([*cameras, *grades], default=-1) + 1
    layers.insert(index, new)
    return Look.model_validate({**dict(look), "layers": tuple(layers)}), index


def insert_amf(old: Look, contents: UploadContents, file: str, name: str) -> tuple[Look, int]:
    """Return the chain `old` with an AMF's parts instead of any earlier AMF's, and the index of its
    grade.

    The chain's own camera or view stays if the AMF has none. Its other layers follow the grade.
    """

    def create_part_layers(part: AmfPart) -> list[Layer]:
        if part not in contents.parts:
            return []
        return [create_layer(contents, file, part, f"{name}: {contents.parts[part].title}")]

    cameras, views = (list(filter(has_role, old.layers)) for has_role in (is_camera, is_view))
    others = [
        layer
        for layer in old.layers
        if not (get_amf_part(layer) or is_camera(layer) or is_view(layer))
    ]
    others = [layer for layer in others if not contents.has_attachment(layer)]
    if not (cameras or views):  # ACEScct values exceed 0..1
        others = [
            layer.replace(clamp=False) if isinstance(layer, GradeLayer) else layer
            for layer in others
        ]
    if grades := create_part_layers(AmfPart.GRADE):
        others = [layer for layer in others if not _is_default_grade(layer)]
    elif not any(isinstance(layer, GradeLayer) for layer in others):
        grades = [NEUTRAL_GRADE.replace(clamp=False)]
    if not cameras or contents.parts[AmfPart.CAMERA].input_descriptor != LINEAR_SPACE:
        cameras = create_part_layers(AmfPart.CAMERA)
    if contents.parts[AmfPart.VIEW].output_descriptor != LINEAR_SPACE:
        views = create_part_layers(AmfPart.VIEW)
    leading_layers = [*cameras, *create_part_layers(AmfPart.EARLY_LOOKS)]
    layers = (*leading_layers, *grades, *others, *create_part_layers(AmfPart.LATE_LOOKS), *views)
    return Look.model_validate({**dict(old), "layers": layers}), len(leading_layers)


def _is_default_grade(layer: Layer) -> bool:
    """Return whether `layer` is the default grade, apart from its id and its clamp."""
    return isinstance(layer, GradeLayer) and layer.replace(id="", clamp=True) == NEUTRAL_GRADE


def to_cdl(grade: GradeLayer) -> CDL:
    style = "Fwd" if grade.clamp else "FwdNoClamp"
    return CDL(grade.slope, grade.offset, grade.power, grade.saturation, style, name=grade.name)
