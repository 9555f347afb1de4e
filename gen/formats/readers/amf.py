"""Reads ACES metadata files (AMF), giving the pipeline's transforms that are not yet applied."""

import base64
import hashlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PureWindowsPath
from urllib.parse import unquote

import numpy as np

from ....base.errors import InputError
from ....base.printable import quote_text, sanitise_text
from ...ir.nodes import CDL, Matrix, Node
from ...ir.processlist import ProcessList
from . import limits
from .cdl_xml import SAT_NAMES, SOP_NAMES, ReferenceResolver, parse_correction
from .entries import LookEntry, Reader, ReaderOptions, select_look
from .ocio.aces import find_config_names, resolve_transform_id
from .ocio.config import OcioConfig
from .plausibility import check_table_scale
from .signatures import is_amf
from .source import SourceFile
from .table_size import check_entry_count, count_table_entries
from .xmltree import XmlElement

_STAGE_TAGS = ("inputTransform", "lookTransform", "outputTransform")
_LABEL_TAGS = ("description", "hash", "uuid")
_GRADE_TAGS = (*SOP_NAMES, *SAT_NAMES)
_RRT_TAGS = ("referenceRenderingTransform", "inverseReferenceRenderingTransform")
_RENDERING_TAGS = (
    *_RRT_TAGS,
    "outputDeviceTransform",
    "inverseOutputDeviceTransform",
    "inverseOutputTransform",
)
_ACES_1_RRT = re.compile(r"(?:.*:)?(?:Inv)?RRT\.a1\.[v\d.]+", re.I)
_HASH_ALGORITHMS = ("sha256", "sha1", "md5")
# Colours inside the gamut of any working space, and their relative tolerance in a round trip.
_TEST_COLOURS, _ROUND_TRIP_TOLERANCE = 0.18 + 0.1 * np.eye(3), 0.01


def read_entries(root: XmlElement, options: ReaderOptions, read_file: Reader) -> list[LookEntry]:
    """Return the single entry of the AMF `root`. `read_file` reads the files that it references."""
    # Scene-referred values lie outside 0..1, so ACES grades never clamp.
    config = OcioConfig.from_name(options.aces_config) if options.aces_config else None
    reader = _AmfReader(replace(options, cdl_clamp=False), read_file, config)
    return [LookEntry([], partial(reader.read_look, root))]


def read_stages(root: XmlElement, read_file: Reader) -> list[tuple[XmlElement, list[Node]]]:
    """Return the element and the nodes of each stage that is not marked as applied."""
    reader = _AmfReader(ReaderOptions(cdl_clamp=False), read_file, None)
    return [
        (stage, reader.read_stage(stage))
        for stage in _iter_stages(root.require_child("pipeline"))
        if not _is_applied(stage)
    ]


def find_file_names(root: XmlElement) -> Iterator[str]:
    """Yield the text of each `<file>` in the stages that `read_entries` applies."""
    for stage in _iter_stages(root.require_child("pipeline")):
        if not _is_applied(stage):
            spaces = [
                part for space in stage.find_all("cdlWorkingSpace") for part in space.children
            ]
            for element in stage, *stage.find_all(*_RENDERING_TAGS), *spaces:
                if not element.find_all(*_GRADE_TAGS):  # a grade's own values override its file
                    yield from element.get_child_texts("file")


def get_transform_names(stage: XmlElement) -> list[str]:
    """Return OpenColorIO's names for a stage's transform, or else the AMF's own label for it."""
    transform = next(
        (
            part
            for part in stage.find_all(*_RENDERING_TAGS)
            if part not in stage.find_all(*_RRT_TAGS)
        ),
        stage,
    )
    urn = "".join(transform.get_child_texts("transformId"))
    labels = stage.get_child_texts("description") or [urn.rpartition(":")[2]]
    return find_config_names(urn) or [
        sanitise_text(labels[0][:200]) or _describe_transform(transform)
    ]


def _iter_stages(pipeline: XmlElement) -> Iterator[XmlElement]:
    """Yield the input, look and output transforms in that order, whatever their order in the
    file.
    """
    input_tag, look_tag, output_tag = _STAGE_TAGS
    return filter(
        None, (pipeline.find(input_tag), *pipeline.find_all(look_tag), pipeline.find(output_tag))
    )


@dataclass(frozen=True)
class _AmfReader:
    """Converts an AMF's stages to nodes. Transform ids are looked up in `config` first, if it is
    set.
    """

    options: ReaderOptions
    read_file: Reader
    config: OcioConfig | None
    _file_nodes: dict[tuple[str | None, ...], list[Node]] = field(default_factory=dict)

    def read_look(self, root: XmlElement) -> ProcessList:
        """Return the look that consists of all the stages of `root` that are not marked as
        applied.
        """
        pipeline = root.require_child("pipeline")
        pipeline.check_contents(children=("pipelineInfo", "workingLocation", *_STAGE_TAGS))
        nodes: list[Node] = []
        notes, error_messages, pending_stages, entry_count = [], [], [], 0
        for stage in _iter_stages(pipeline):
            if _is_applied(stage):
                if pending_stages:
                    stage.warn(f"{stage.label} is marked as applied, but one before it is not")
                notes.append(f"Already applied: {_describe_transform(stage)}")
                continue
            pending_stages.append(stage.key)
            notes.append(f"Applies: {_describe_transform(stage)}")
            try:
                nodes += (stage_nodes := self.read_stage(stage))
                entry_count += count_table_entries(stage_nodes)
            except InputError as error:  # all are reported, since each may need a file of its own
                error_messages.append(str(error))
            with stage.source.locate_errors(stage.line):
                check_entry_count(entry_count)
            if len(pending_stages) + len(nodes) > limits.MAX_NODES:
                raise stage.create_error(
                    f"there are more nodes than the limit of {limits.MAX_NODES}"
                )
        if error_messages:
            raise InputError("\n".join(error_messages[: limits.MAX_WARNINGS]))
        if not pending_stages:
            pipeline.warn("no transform is left to apply, so the look changes nothing")
        titles = [
            text for clip in root.find_all("clipId") for text in clip.get_child_texts("clipName")
        ]
        titles += [
            text
            for info in root.find_all("amfInfo")
            for text in info.get_child_texts("description")
        ]
        return ProcessList(
            nodes or [Matrix(np.eye(3))],
            ": ".join(titles),
            notes,
            input_descriptor="ACES2065-1"
            if pending_stages and "inputtransform" not in pending_stages
            else "",
            output_descriptor="ACES2065-1"
            if pending_stages and "outputtransform" not in pending_stages
            else "",
        )

    def read_stage(self, stage: XmlElement) -> list[Node]:
        """Return the nodes of one input, look or output transform."""
        if stage.find_all("cdlWorkingSpace", "ColorCorrectionRef", *_GRADE_TAGS):
            return self._read_grade(stage)
        if parts := stage.find_all(*_RENDERING_TAGS):
            stage.check_contents(children=(*_LABEL_TAGS, *_RENDERING_TAGS))
            return self._read_rendering(stage, parts)
        nodes = self._read_transform(stage)
        if stage.find_all("file") and all(isinstance(node, CDL) for node in nodes):
            stage.warn("the grade has no <cdlWorkingSpace>, so it is applied to linear ACES values")
        return nodes

    def _read_rendering(self, stage: XmlElement, parts: list[XmlElement]) -> list[Node]:
        """Return the nodes of an RRT and an ODT, or of their inverses.

        OpenColorIO provides them only as a pair, under the id of the ODT.
        """
        if not any(part.find_all("transformId") for part in parts):
            return [node for part in parts for node in self._read_transform(part)]
        device_transforms = [part for part in parts if part not in stage.find_all(*_RRT_TAGS)]
        if len(device_transforms) != 1 or not device_transforms[0].find_all("transformId"):
            raise stage.create_error(
                "the transform RRT is known only together with the id of an ODT"
            )
        for rrt in stage.find_all(*_RRT_TAGS):
            if not _ACES_1_RRT.fullmatch("".join(rrt.get_child_texts("transformId"))):
                raise rrt.create_error(
                    f"the transform {_describe_transform(rrt)} is not the id of the RRT of ACES 1"
                )
        return self._read_transform(device_transforms[0])

    def _read_grade(self, stage: XmlElement) -> list[Node]:
        """Return the nodes of a CDL stage: into its working space, the grade, and back to ACES."""
        stage.check_contents(
            children=(*_LABEL_TAGS, *_GRADE_TAGS, "cdlWorkingSpace", "ColorCorrectionRef", "file")
        )
        space = stage.require_child("cdlWorkingSpace")
        space.check_contents(children=("toCdlWorkingSpace", "fromCdlWorkingSpace"))
        to_working_space, from_working_space = (
            space.find("toCdlWorkingSpace"),
            space.require_child("fromCdlWorkingSpace"),
        )
        if to_working_space:
            before = self._read_transform(to_working_space)
        else:
            before = resolve_transform_id(
                _get_id_element(from_working_space), self.config, inverse=True
            )
        reference = stage.find("ColorCorrectionRef")
        correction_id = (reference.get("ref") or reference.text) if reference else None
        if stage.find_all(*_GRADE_TAGS):
            if ignored := reference or stage.find("file"):
                ignored.warn(f"{ignored.label} is ignored, since the grade has its own values")
            grade = [parse_correction(stage, self.options.cdl_style)]
        elif stage.find_all("file") or not correction_id:
            grade = self._read_referenced_file(stage, correction_id)
        else:
            grade = (
                ReferenceResolver(stage.source, self.options)
                .resolve_reference(stage.line, correction_id)
                .nodes
            )
        after = self._read_transform(from_working_space)
        _check_working_space(space, before, after)
        return [*before, *grade, *after]

    def _read_transform(self, element: XmlElement) -> list[Node]:
        """Return the nodes of the `<file>` or `<transformId>` in `element`."""
        element.check_contents(children=(*_LABEL_TAGS, "transformId", "file"))
        if element.find_all("file"):
            return self._read_referenced_file(element)
        return resolve_transform_id(_get_id_element(element), self.config)

    def _read_referenced_file(
        self, element: XmlElement, correction_id: str | None = None
    ) -> list[Node]:
        """Return the nodes of the `<file>` in `element`, after checking its hash. Results are
        cached.
        """
        file = element.require_child("file")
        hash_element = element.find("hash")
        key = file.text, correction_id, hash_element.text if hash_element else None
        if key in self._file_nodes:
            return self._file_nodes[key]
        if file.source.is_sandboxed:
            source, data = file.source.open_attachment(file.line, file.text)
        else:
            source, data = SourceFile.open(_locate_file(file), binary=True), None
        if is_amf(source):
            raise file.create_error(
                f"{quote_text(file.text)} is another AMF, and not a LUT or a grade"
            )
        if hash_element:
            _check_hash(hash_element, source.path, data or source.path.read_bytes())
        look = select_look(source, self.read_file(source, self.options), correction_id)
        check_table_scale(source, look)
        return self._file_nodes.setdefault(key, list(look.nodes))


def _check_working_space(
    space: XmlElement, to_working_space: list[Node], from_working_space: list[Node]
) -> None:
    """Warn if the transforms into and out of a CDL's working space are not inverses."""
    if not np.allclose(
        ProcessList([*to_working_space, *from_working_space])(_TEST_COLOURS),
        _TEST_COLOURS,
        rtol=_ROUND_TRIP_TOLERANCE,
    ):
        space.warn("<fromCdlWorkingSpace> does not undo <toCdlWorkingSpace>")
    if (
        "aces_to_"
        in "".join(
            space.require_child("fromCdlWorkingSpace").get_child_texts("transformId")
        ).lower()
    ):
        space.warn("<fromCdlWorkingSpace> names a transform from ACES, and not one back to it")


def _is_applied(stage: XmlElement) -> bool:
    """Return whether `stage` is marked as already applied to the image."""
    value = (stage.get("applied") or "false").lower()
    if value not in ("true", "1", "false", "0"):
        raise stage.create_error(f"applied must be true or false, not {quote_text(value)}")
    return value in ("true", "1")


def _describe_transform(element: XmlElement) -> str:
    """Return the description of `element`, or else its id or file name, for messages."""
    texts = element.get_child_texts("description") or element.get_child_texts(
        "transformId", "file", "uuid"
    )
    return (
        sanitise_text(
            " ".join(texts or map(_describe_transform, element.find_all(*_RENDERING_TAGS)))[:200]
        )
        or element.label
    )


def _get_id_element(element: XmlElement) -> XmlElement:
    """Return the `<transformId>` of `element`, or raise an InputError."""
    if (id_element := element.find("transformId")) is None:
        raise element.create_error(
            f"the transform {_describe_transform(element)} has no <transformId> to find it by"
        )
    return id_element


def _locate_file(file: XmlElement) -> Path:
    """Return the path in `file` relative to the AMF, or else a file of that name beside the AMF."""
    directory = file.source.path.parent
    spellings = [file.text, unquote(re.sub(r"(?i)^file:(?://)?", "", file.text))]
    paths = [directory / text.replace("\\", "/") for text in spellings]
    paths += [directory / PureWindowsPath(text).name for text in spellings]
    if (path := next(filter(os.path.isfile, paths), None)) is None:
        raise file.create_error(f"the transform {quote_text(file.text, 200)} is not beside the AMF")
    return path


def _check_hash(hash_element: XmlElement, path: Path, data: bytes) -> None:
    """Raise an InputError if `data` does not match the digest in `hash_element`."""
    algorithm = (hash_element.get("algorithm") or "").rpartition("#")[2].lower()
    if algorithm not in _HASH_ALGORITHMS:
        return
    # A transfer between systems may have changed the line endings, but not the table.
    unix_data = data.replace(b"\r\n", b"\n")
    for content in data, unix_data, unix_data.replace(b"\n", b"\r\n"):
        digest = hashlib.new(algorithm, content).digest()
        # The schema asks for base64, and its own examples are hexadecimal.
        if (
            hash_element.text.lower() == digest.hex()
            or hash_element.text == base64.b64encode(digest).decode()
        ):
            return
    cause = f"{quote_text(path.name)} has changed since the AMF was written: its hash differs"
    raise hash_element.create_error(
        f"{cause}; restore the file, or remove <hash> to apply it as it is"
    )
