"""Lists lutloom's public interface, with one line per name, argument, flag and manifest key.

tests/public.txt holds the lines that have been released. To add the new ones to it, run `python
tests/support/surface.py`, which never removes a line.
"""

import inspect
from dataclasses import fields, is_dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import typer
from amaranth.lib.wiring import Component

import lutloom
from lutloom.cli.app import app
from lutloom.gen.box.build import ControlConfig
from lutloom.gen.emit.files import build_manifest

PUBLIC_LISTING = Path(__file__).parent.parent / "public.txt"

# Classes that users receive as results and never construct.
RESULT_CLASSES = [
    *("Bitstream", "BoxDesign", "Design", "DevelopedClip", "Development"),
    *("Frame", "LoadFile", "Loaded", "Report", "Simulation", "Source", "Synthesis"),
]
# Members that only lutloom's own modules and Amaranth use.
INTERNAL_MEMBERS = [
    "*.adapt",
    "*.elaborate",
    "*.from_route",
    "*.steps",
    "Box.hardware",
    "Box.has_presets",
    "Box.is_active",
    "Box.open_presets",
    "Box.prepare_load",
    "Box.refresh",
    "Box.resolve_signals",
    "Box.send",
    "Box.send_uploads",
    "Box.start_grab",
    "BoxDesign.*",
    "Design.approximation",
    "Design.arguments",
    "Design.is_estimate",
    "Design.set_sampled_error",
    "Design.stage_budget",
    "Design.validate_codes",
    "Design.without_wrappers",
    "Design.wrappers",
    "ECP5Cells.*",
    "LoadFile.description",
    "LoadFile.uploads",
    "Log.compute_toe",
    "Log.is_log_to_lin",
]


def read_released_lines():
    return set(PUBLIC_LISTING.read_text().splitlines())


def collect_current_lines():
    """Return the lines that describe the interface of the current code."""
    return {*describe_python_api(), *describe_commands(), *describe_manifests()}


def collect_public_objects():
    """Return each export and each of its public members by dotted name, with None for an
    attribute.
    """
    api_objects = {}
    for name in lutloom.__all__:
        api_objects[name] = api_object = getattr(lutloom, name)
        for member in _list_public_members(api_object) if inspect.isclass(api_object) else ():
            dotted_name = f"{name}.{member}"
            if not any(fnmatchcase(dotted_name, pattern) for pattern in INTERNAL_MEMBERS):
                method = getattr(api_object, member, None)
                api_objects[dotted_name] = method if inspect.isroutine(method) else None
    return api_objects


def _list_public_members(cls):
    lutloom_bases = [base for base in cls.__mro__ if base.__module__.startswith("lutloom.")]
    names = {
        name for base in lutloom_bases for name in (*vars(base), *inspect.get_annotations(base))
    }
    if issubclass(cls, Component) and all(
        p.default is not p.empty for p in list_parameters("", cls)
    ):
        component = cls()  # some ports exist only on an instance
        component._MustUse__silence = True
        names |= set(component.signature.members)
    operators = {"__add__", "__call__", "__enter__", "__exit__"}
    return {name for name in names if not name.startswith("_") or name in operators}


def list_parameters(name, api_object):
    """Return the parameters that a user passes to `api_object`, by name or by position."""
    is_exception = inspect.isclass(api_object) and issubclass(api_object, Exception)
    if api_object is None or is_exception or name in RESULT_CLASSES or name.endswith("__"):
        return []
    return [p for p in inspect.signature(api_object).parameters.values() if p.name != "self"]


def describe_python_api():
    for name, api_object in collect_public_objects().items():
        kind = (
            "attribute"
            if api_object is None
            else "class"
            if inspect.isclass(api_object)
            else "function"
        )
        yield f"python {name} {kind}"
        if inspect.isclass(api_object):
            for base in api_object.__mro__[1:-1]:
                if base.__name__ in lutloom.__all__ or base in (Component, Exception, UserWarning):
                    yield f"python {name} extends {base.__name__}"
        for position, p in enumerate(list_parameters(name, api_object), 1):
            position_text = f" #{position}" if p.kind <= p.VAR_POSITIONAL else ""
            default = "" if p.default is p.empty else f" = {_format_default(p.default)}"
            yield f"python {name}({p.name}) {p.kind.name.lower()}{position_text}{default}"


def _format_default(value):
    """Return the `repr` of `value`. A dataclass omits its default fields, so that it can gain
    one.
    """
    if not is_dataclass(value):
        return repr(value)
    changed_fields = (f.name for f in fields(value) if getattr(value, f.name) != f.default)
    return (
        f"{type(value).__name__}({', '.join(f'{n}={getattr(value, n)!r}' for n in changed_fields)})"
    )


def collect_commands():
    """Return Typer's commands, by the words that invoke them."""
    root = typer.main.get_command(app)
    subcommands = {
        f"lutloom {name}": root.get_command(None, name) for name in root.list_commands(None)
    }
    return {"lutloom": root} | subcommands


def describe_commands():
    for words, command in collect_commands().items():
        yield words
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        for p in command.params:
            repeats = "..." if p.multiple or p.nargs == -1 else ""
            default = "required" if p.required else f"= {p.default}"
            if p in arguments:
                yield f"{words} #{arguments.index(p) + 1}{repeats} {default}"
                continue
            for flag in *p.opts, *p.secondary_opts:
                yield f"{words} {flag}{'' if p.is_flag else ' VALUE'}{repeats} {default}"


def describe_manifests():
    look = lutloom.load("builtin:identity")
    video = lutloom.Video(in_signal="ycbcr709-422", interface="axi")
    manifests = {
        "core": build_manifest(lutloom.compile(look)),
        "video": build_manifest(lutloom.compile(look, video=video)),
        "arriraw": build_manifest(lutloom.compile(look, in_format="arriraw")),
        "box": lutloom.compile_box(shape="curve").build_manifest(ControlConfig()),
    }
    for kind, data in manifests.items():
        yield from (f"manifest.json {kind} {key}" for key in _iter_dotted_keys(data))


def _iter_dotted_keys(data):
    """Yield the keys of the JSON value `data`, and nested ones in the form `stages.kind`."""
    if isinstance(data, dict):
        for key, value in data.items():
            yield key
            yield from (f"{key}.{inner}" for inner in _iter_dotted_keys(value))
    elif isinstance(data, list):
        for item in data:
            yield from _iter_dotted_keys(item)


if __name__ == "__main__":
    PUBLIC_LISTING.write_text(
        "".join(f"{line}\n" for line in sorted(read_released_lines() | collect_current_lines()))
    )
