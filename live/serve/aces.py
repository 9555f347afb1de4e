"""Provides the cameras, displays and views of OpenColorIO's built-in ACES configs as layers."""

import re
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

from ...gen.formats.builtin import create_builtin_look
from ...gen.formats.readers.ocio.config import OcioConfig, list_builtin_configs
from ...gen.formats.readers.signatures import CONFIG_SCHEME
from ...gen.ir.processlist import ProcessList
from .amf import WORKING_SPACE, AmfPart, get_amf_part
from .records import BuiltinLayer, Layer

MAX_CACHED_LOOKS = 64
_STUDIO = re.compile(r"studio-config-.*_aces-v([\d.]+)_")
_CAMERA_ENCODINGS = ("log", "sdr-video")  # an integer port lacks the precision for linear light


@lru_cache(MAX_CACHED_LOOKS)  # the fitter caches by node identity, so the nodes must be reused
def load_builtin_look(name: str) -> ProcessList:
    """Return the built-in look `name`, or the route `ocio://CONFIG#ROUTE`. Neither opens a file."""
    if not (scheme := CONFIG_SCHEME.match(name)):
        return create_builtin_look(name)
    config, _, route = name[scheme.end() :].partition("#")
    return replace(OcioConfig.from_builtin(config.strip()).resolve_route(route), origin=name)


def create_route_layer(name: str) -> BuiltinLayer:
    """Return a layer for `ocio://CONFIG#ROUTE`, with the config and route spelled as in the page's
    menus.
    """
    config = OcioConfig.from_name(name.partition("#")[0]).config.getName()
    route = load_builtin_look(name).title
    layer = BuiltinLayer(name=route, look=f"ocio://{config}#{route}")
    return layer.replace(name=route.rpartition(" -> ")[2]) if is_view(layer) else layer


def is_camera(layer: Layer) -> bool:
    """Return whether `layer` converts into ACEScct, the grading space."""
    if isinstance(layer, BuiltinLayer):
        return layer.look.endswith(f"-> {WORKING_SPACE}")
    return get_amf_part(layer) == AmfPart.CAMERA


def is_view(layer: Layer) -> bool:
    """Return whether `layer` converts from ACEScct to a display."""
    if isinstance(layer, BuiltinLayer):
        return f"#{WORKING_SPACE} ->" in layer.look
    return get_amf_part(layer) == AmfPart.VIEW


@cache
def list_config_menus() -> list[dict[str, Any]]:
    """Return the menu contents for the latest studio config of each ACES version, newest first.

    Each config has its full name, so that a stored look does not change with OpenColorIO's
    "latest".
    """
    latest_configs = {
        match[1]: name for name in list_builtin_configs() if (match := _STUDIO.match(name))
    }
    return [
        _build_config_menu(name, f"ACES {version}")
        for version, name in reversed(latest_configs.items())
    ]


def _build_config_menu(name: str, title: str) -> dict[str, Any]:
    """Return the cameras, displays and views of the built-in config `name`, as JSON for the
    page.
    """
    config = OcioConfig.from_builtin(name).config
    cameras = [
        space.getName()
        for space in config.getColorSpaces()
        if space.getEncoding() in _CAMERA_ENCODINGS
        and space.getFamily() != "Display"
        and space.getName() != WORKING_SPACE
    ]
    views = {
        display: [view for view in config.getViews(display) if view != "Raw"]
        for display in config.getDisplays()
    }
    return {"config": name, "title": title, "cameras": sorted(cameras), "displays": views}
