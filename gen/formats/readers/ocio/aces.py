"""Resolves ACES transform ids, in the user's config or in OpenColorIO's built-in configs."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import filterfalse
from typing import Any

from .....base.printable import sanitise_text
from ....ir.nodes import Log, Node
from ... import log_c
from ..xmltree import XmlElement
from .config import OcioConfig, list_builtin_configs
from .library import import_ocio, translate_ocio_errors

_TRANSFORM_ID = re.compile(r"(?:urn:ampas:aces:transformId:|ACES Transform ID *: *)\S+")
_VERSION = re.compile(r"\.a(\d+)\.[v\d.]+$")
_ACES_SPACE_NAMES = ("aces_interchange", "ACES2065-1", "ACES - ACES2065-1")
_FROM_ACES_ID = re.compile(r"(?:odt|rrtodt|output)\.|.*\.aces_to_")
_LOOK_ID = re.compile(r"(?:inv)?(?:lmt|look)\.")
# The configs have ARRI's Log C, version 3, at one exposure index. Others differ in their curves.
_LOG_C_ID = re.compile(
    r"(?:idt|acescsc|csc)\.(?:arri|academy)\.(?:[a-z_-]|v3)*logc(?:v?3)?[-_]ei(\d{3,4})(?!\d)"
)
_LOG_C_EI800_IDS = (
    "acescsc.academy.logc_ei800_awg_to_aces.a1.1.0",
    "acescsc.academy.aces_to_logc_ei800_awg.a1.1.0",
)

TransformIndex = dict[str, tuple[Any, Any]]  # a config and a transform in it, by an id's last part


def resolve_transform_id(
    element: XmlElement, user_config: OcioConfig | None = None, *, inverse: bool = False
) -> list[Node]:
    """Return the nodes for the `<transformId>` `element`. The id of an ODT includes the RRT.

    `user_config` is searched first. Raises an InputError that names the id if it is unknown or
    needs an unsupported operator.
    """
    name = sanitise_text(element.text.rpartition(":")[2][:200])
    label = f"the transform {name}"
    with translate_ocio_errors(element.source, f"cannot resolve {name}") as ocio:
        config, transform, exposure_index = _lookup_transform(element, name, user_config)
        direction = ocio.TRANSFORM_DIR_INVERSE if inverse else ocio.TRANSFORM_DIR_FORWARD
        transform = ocio.GroupTransform([transform], direction)
    if user_config and config is user_config.config:
        return user_config.convert_transform(transform, label)
    with translate_ocio_errors(element.source, f"cannot resolve {name}"):
        group = config.getProcessor(transform).createGroupTransform()
    from .operators import convert_transforms  # Its formulas are slow to import.

    nodes = convert_transforms(element.source, group, label, element.line)
    if exposure_index:
        (node_index,) = (
            node_index for node_index, node in enumerate(nodes) if isinstance(node, Log)
        )
        nodes[node_index : node_index + 1] = log_c.create_log_c_nodes(
            exposure_index, decodes=node_index == 0
        )
    return nodes


def find_config_names(urn: str) -> list[str]:
    """Return the built-in configs' names for the transform with the ID `urn`.

    They are a colour space, or a display and a view transform. An unknown ID has none.
    """
    ocio, name = import_ocio(), urn.rpartition(":")[2].lower()
    for config_name in reversed(list_builtin_configs()):
        if config_name.startswith("studio"):
            config = OcioConfig.from_builtin(config_name).config
            spaces = config.getColorSpaces(ocio.SEARCH_REFERENCE_SPACE_ALL, ocio.COLORSPACE_ALL)
            space_names = [
                space.getName() for space in spaces if name in _find_transform_ids(space)
            ]
            views = [
                view.getName()
                for view in config.getViewTransforms()
                if name in _find_transform_ids(view)
            ]
            # `_iter_identified_transforms` takes the last display, or the first colour space.
            if space_names:
                return [space_names[-1], views[0]] if views else space_names[:1]
    return []


def _lookup_transform(
    element: XmlElement, name: str, user_config: OcioConfig | None
) -> tuple[Any, Any, int | None]:
    """Return the config and the transform for the id `name`, and an exposure index or None.

    An exposure index means that the transform's Log C curve must be replaced by that index's curve.
    """
    folded_name = name.lower()
    configs = [config for config in reversed(list_builtin_configs()) if config.startswith("studio")]

    def iter_indices() -> Iterator[TransformIndex]:
        if user_config:
            if not _find_aces_space(user_config.config):
                raise user_config.source.create_error(
                    None, "it needs the role aces_interchange to serve an AMF"
                )
            yield _index_transforms(user_config.config)
        yield from map(_index_builtin_transforms, configs)

    for transform_index in iter_indices():
        if folded_name in transform_index:
            return *transform_index[folded_name], None
    # Within a major version of ACES, later revisions of a transform only fix bugs.
    major_version_id = _VERSION.sub(r".a\1", folded_name)
    for transform_index in iter_indices():
        for other_name, entry in transform_index.items():
            if _VERSION.sub(r".a\1", other_name) == major_version_id:
                element.warn(f"{name} is not known, so the revision {other_name} is applied")
                return *entry, None
    if (match := _LOG_C_ID.match(folded_name)) and int(match[1]) in log_c.EXPOSURE_INDICES:
        ei800_id = _LOG_C_EI800_IDS[bool(_FROM_ACES_ID.match(folded_name))]
        transform_index = next(
            transform_index
            for transform_index in map(_index_builtin_transforms, configs)
            if ei800_id in transform_index
        )
        return *transform_index[ei800_id], int(match[1])
    message = f"the transform {name} is in none of OpenColorIO's built-in configs"
    if user_config:
        message += f", nor in {user_config.source.name}"
    elif not element.source.is_sandboxed:  # or no config can be named
        message += f"; name a config that has it, as in '{element.source.path.name}#show.ocio'"
    raise element.create_error(sanitise_text(message))


@cache
def _index_builtin_transforms(name: str) -> TransformIndex:
    """Return the transforms of the built-in config `name`, by ACES id."""
    return _index_transforms(import_ocio().Config.CreateFromBuiltinConfig(name))


def _index_transforms(config: Any) -> TransformIndex:
    """Return `config` and its first transform for each ACES id."""
    transform_index: TransformIndex = {}
    for name, transform in _iter_identified_transforms(config):
        transform_index.setdefault(name, (config, transform))
    return transform_index


def _find_aces_space(config: Any) -> Any:
    """Return the colour space ACES2065-1 of `config`, or None."""
    return next(filter(None, map(config.getColorSpace, _ACES_SPACE_NAMES)), None)


def _iter_identified_transforms(config: Any) -> Iterator[tuple[str, Any]]:
    """Yield each ACES id in `config` with the transform that it identifies.

    An item carries the ids of both directions, so the direction is derived from the id's name.
    """
    ocio, aces = import_ocio(), _find_aces_space(config).getName()
    forward, backward = ocio.TRANSFORM_DIR_FORWARD, ocio.TRANSFORM_DIR_INVERSE
    for space in config.getColorSpaces(ocio.SEARCH_REFERENCE_SPACE_SCENE, ocio.COLORSPACE_ALL):
        for name in filterfalse(_LOOK_ID.match, _find_transform_ids(space)):
            direction = backward if _FROM_ACES_ID.match(name) else forward
            yield name, ocio.ColorSpaceTransform(space.getName(), aces, direction)
    for look in config.getLooks():
        for name in _find_transform_ids(look):
            sign = "-" if name.startswith("inv") else "+"
            yield name, ocio.LookTransform(aces, aces, sign + look.getName())
    # An output transform is the view transform and the display that both carry its id.
    displays = config.getColorSpaces(ocio.SEARCH_REFERENCE_SPACE_DISPLAY, ocio.COLORSPACE_ALL)
    encodings = {name: display for display in displays for name in _find_transform_ids(display)}
    for view in config.getViewTransforms():
        for name in filter(encodings.__contains__, _find_transform_ids(view)):
            parts = [
                _get_scene_reference_transform(_find_aces_space(config)),
                view.getTransform(ocio.VIEWTRANSFORM_DIR_FROM_REFERENCE),
                encodings[name].getTransform(ocio.COLORSPACE_DIR_FROM_REFERENCE),
            ]
            if all(part is not None for part in parts):
                direction = backward if name.startswith("inv") else forward
                yield name, ocio.GroupTransform(parts, direction)


def _get_scene_reference_transform(space: Any) -> Any:
    """Return the transform from `space` to the config's scene reference.

    A view transform starts from that reference, which need not be ACES2065-1.
    """
    ocio = import_ocio()
    to_reference = space.getTransform(ocio.COLORSPACE_DIR_TO_REFERENCE)
    from_reference = space.getTransform(ocio.COLORSPACE_DIR_FROM_REFERENCE)
    if to_reference is not None:
        return to_reference
    return ocio.GroupTransform(
        [] if from_reference is None else [from_reference], ocio.TRANSFORM_DIR_INVERSE
    )


def _find_transform_ids(item: Any) -> list[str]:
    """Return the lower-case ACES ids of `item`. Older configs list them in its description."""
    text = " ".join([item.getDescription(), *item.getInterchangeAttributes().values()])
    return [urn.rpartition(":")[2].strip().lower() for urn in _TRANSFORM_ID.findall(text)]
