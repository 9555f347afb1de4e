"""Splits an AMF into camera, look, grade and view layers, which meet in ACEScct."""

from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np

from ...gen.formats.readers.amf import get_transform_names
from ...gen.formats.readers.ocio.config import OcioConfig
from ...gen.formats.readers.xmltree import XmlElement
from ...gen.ir.nodes import CDL, Node
from ...gen.ir.processlist import ProcessList
from .records import FileLayer, GradeLayer, Layer

AMF_SUFFIX = ".amf"
LINEAR_SPACE, WORKING_SPACE = "ACES2065-1", "ACEScct"
_CONFIG = "studio-config-v4.0.0_aces-v2.0_ocio-v2.5"  # pinned, so that stored looks never change
_PROBE_PIXELS = np.vstack([np.eye(3), [0.001, 0.18, 0.6]])

AmfStages = Sequence[tuple[XmlElement, list[Node]]]


class AmfPart(IntEnum):
    """The role of an AMF's layer. It is stored as the layer's `entry`, in which 0 is the whole
    AMF.
    """

    CAMERA = 1
    EARLY_LOOKS = 2
    GRADE = 3
    LATE_LOOKS = 4
    VIEW = 5


def get_amf_part(layer: Layer) -> int:
    """Return the `AmfPart` number of `layer`, or 0 if it is not a part of an AMF."""
    if isinstance(layer, FileLayer | GradeLayer) and (layer.file or "").endswith(AMF_SUFFIX):
        return layer.entry
    return 0


def get_aces_names(stages: AmfStages) -> dict[str, str]:
    """Return the `camera`, `display` and `view` for the page's menus. A missing one has no key."""
    names = {}
    for stage, _ in stages:
        if stage.key == "inputtransform":
            names["camera"] = ", ".join(get_transform_names(stage)).replace(" - Display", "")
        elif stage.key == "outputtransform":
            labels = get_transform_names(stage)
            names |= {"display": labels[0].removesuffix(" - Display"), "view": labels[-1]}
    return names


def split_amf(stages: AmfStages, names: Mapping[str, str]) -> Mapping[int, ProcessList]:
    """Return the parts of an AMF's `stages`, by `AmfPart`. The first CDL in ACEScct is the grade.

    The camera and the view are always present, and take their titles from `names`, the result of
    `get_aces_names`. If the AMF lacks one, its outer descriptor is `LINEAR_SPACE`.
    """
    config = OcioConfig.from_builtin(_CONFIG)
    to_working = config.resolve_route(f"{LINEAR_SPACE} -> {WORKING_SPACE}").nodes
    from_working = config.resolve_route(f"{WORKING_SPACE} -> {LINEAR_SPACE}").nodes
    nodes: dict[AmfPart, list[Node]] = {part: [] for part in AmfPart}
    for stage, part_nodes in stages:
        cdl_index = next((k for k, node in enumerate(part_nodes) if isinstance(node, CDL)), 0)
        if stage.key != "looktransform":
            nodes[AmfPart.CAMERA if stage.key == "inputtransform" else AmfPart.VIEW] = part_nodes
        elif nodes[AmfPart.GRADE]:
            nodes[AmfPart.LATE_LOOKS] += part_nodes
        elif _is_same_transform(part_nodes[:cdl_index], to_working) and _is_same_transform(
            part_nodes[cdl_index + 1 :], from_working
        ):
            nodes[AmfPart.GRADE] = [part_nodes[cdl_index]]
        else:
            nodes[AmfPart.EARLY_LOOKS] += part_nodes
    for part in AmfPart.EARLY_LOOKS, AmfPart.LATE_LOOKS:
        nodes[part] = nodes[part] and [*from_working, *nodes[part], *to_working]
    camera, view = nodes[AmfPart.CAMERA], nodes[AmfPart.VIEW]
    parts: dict[int, ProcessList] = {
        part: ProcessList(part_nodes, part.name.lower().replace("_", " "))
        for part, part_nodes in nodes.items()
        if part_nodes
    }
    return parts | {
        AmfPart.CAMERA: ProcessList(
            [*camera, *to_working],
            names.get("camera", LINEAR_SPACE),
            input_descriptor="" if camera else LINEAR_SPACE,
        ),
        AmfPart.VIEW: ProcessList(
            [*from_working, *view],
            names.get("display", LINEAR_SPACE),
            output_descriptor="" if view else LINEAR_SPACE,
        ),
    }


def _is_same_transform(first: Sequence[Node], second: Sequence[Node]) -> bool:
    """Return whether two lists of nodes give the same results on `_PROBE_PIXELS`."""
    return np.allclose(ProcessList(first)(_PROBE_PIXELS), ProcessList(second)(_PROBE_PIXELS))
