"""Reads OpenColorIO configs, for `CONFIG#SOURCE -> TARGET` and `CONFIG#SOURCE -> DISPLAY ->
VIEW`.
"""

import copy
import os
import re
from collections.abc import Callable
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from .....base.errors import InputError
from .....base.printable import quote_text, sanitise_text
from ....ir.nodes import Node
from ....ir.processlist import ProcessList
from ..entries import RouteRequiredError
from ..signatures import CONFIG_SCHEME
from ..source import SourceFile
from .fallbacks import VARIABLE, find_look_lists, find_search_path_fallbacks, replace_look_list
from .files import ArchiveFileProvider, FileProvider
from .library import import_ocio, translate_ocio_errors
from .names import ROUTE_SYNTAX, ConfigNames, suggest_names
from .near_misses import find_near_misses

_BUILTIN_ALIASES = ("default", "cg-config-latest", "studio-config-latest")
_ARROW = re.compile("->|\u2192")


def list_builtin_configs() -> list[str]:
    """Return the names of OpenColorIO's built-in configs, oldest first."""
    return list(import_ocio().BuiltinConfigRegistry())


class OcioConfig:
    """An open OpenColorIO config. `source` identifies it in messages."""

    def __init__(
        self, source: SourceFile, config: Any, files: FileProvider, text: str = ""
    ) -> None:
        self.source, self.config, self._files = source, config, files
        self._text, self._variables = text, _find_variable_names(text)

    @classmethod
    def from_builtin(cls, name: str) -> "OcioConfig":
        """Open the built-in config `name`, which is the text after `ocio://`."""
        source = SourceFile(Path(name), "", label=f"ocio://{name}")
        known_names = [*_BUILTIN_ALIASES, *list_builtin_configs()]
        if name.lower() not in known_names:
            raise source.create_error(
                None,
                f"no such built-in config; {suggest_names(name, known_names, len(known_names))}",
            )
        with translate_ocio_errors(source, "cannot open it") as ocio:
            return cls(
                source, ocio.Config.CreateFromBuiltinConfig(name.lower()), FileProvider(Path())
            )

    @classmethod
    def from_name(cls, name: str) -> "OcioConfig":
        """Open the config at the path `name`, or the built-in one if `name` starts with
        `ocio://`.
        """
        if scheme := CONFIG_SCHEME.match(name):
            return cls.from_builtin(name[scheme.end() :].strip())
        return cls.open(SourceFile.open(Path(name), binary=True))

    @classmethod
    def open(cls, source: SourceFile) -> "OcioConfig":
        """Open the `.ocio` or `.ocioz` file `source`."""
        files, text = FileProvider(source.path.parent), source.text
        if source.binary:
            files = ArchiveFileProvider(source)
            text = files.open(os.path.join(files.directory, "config.ocio")).text
        with translate_ocio_errors(source, "cannot read it as an OpenColorIO config") as ocio:
            config = ocio.Config.CreateFromStream(text)
            files.attach_config(config)
        return cls(source, config, files, text)

    def resolve_route(self, route: str | None) -> ProcessList:
        """Return the look for `route`, the text after `#`. Raises `RouteRequiredError` if it is
        empty.
        """
        names = ConfigNames(self.source, self.config)
        if not route or not route.strip():
            reason = f"it is a colour config; choose {ROUTE_SYNTAX}. `lutloom info` lists the names"
            error = RouteRequiredError(str(self.source.create_error(None, reason)))
            error.path, error.listing = self.source.path, names.format_listing()
            raise error
        selection = names.resolve_names(_split_route(route))
        title = " -> ".join(selection.names)
        label = quote_text(title, 200)
        processor, nodes = self._resolve_transform(selection.transform, label)
        notes = [f"Applies the look {look}" for look in processor.getProcessorMetadata().getLooks()]
        notes += self._files.describe_files()
        if not len(processor.createGroupTransform()) and selection.input != selection.output:
            reason = "the config leaves the pixels as they are, as it does for data or equal spaces"
            self.source.warn(None, f"{label}: {reason}")
        self._warn_of_fallbacks(selection.transform, processor)
        for look_list in (name for name in selection.names if "|" in name):
            self._warn_of_look_fallbacks(
                look_list, partial(self._resolve_route_with_option, route, look_list)
            )
        return ProcessList(
            nodes,
            title,
            [f"From the config {name}" for name in [self.config.getName()] if name] + notes,
            input_descriptor=selection.input,
            output_descriptor=selection.output,
        )

    def convert_transform(self, transform: Any, label: str) -> list[Node]:
        """Return the nodes for an OpenColorIO `transform`, and warn of any fallbacks.

        `label` names the transform in messages.
        """
        processor, nodes = self._resolve_transform(transform, label)
        self._warn_of_fallbacks(transform, processor)
        return nodes

    def _resolve_transform(self, transform: Any, label: str) -> tuple[Any, list[Node]]:
        """Return the processor and the nodes for `transform`, rejecting a fallback past a near
        miss.
        """
        try:
            with (
                translate_ocio_errors(self.source, f"cannot resolve {label}"),
                self.source.locate_errors(0),
                self._files.propagate_errors(),
            ):
                processor = self._files.create_processor(self.config, transform)
                group = processor.createGroupTransform()
        except InputError as error:
            hints = self._format_variable_hints(str(error)) + "".join(
                f"; {near_miss}" for near_miss in self._find_near_miss()
            )
            raise type(error)(str(error) + hints) from None
        for reason in self._find_near_miss():
            raise self.source.create_error(
                None, f"{label} would fall back to another file: {reason}"
            )
        effective_transforms = (transform for transform in group if not self._is_skipped(transform))
        from .operators import convert_transforms  # Its formulas are slow to import.

        return processor, convert_transforms(self.source, effective_transforms, label)

    def _find_near_miss(self) -> list[str]:
        """Return at most one message, for the first missing path that has a broken link or nearly
        names an unused file.
        """
        if not self._files.missing_paths:
            return []
        context = self.config.getCurrentContext()
        text = VARIABLE.sub(lambda variable: context.resolveStringVar(variable[0]), self._text)
        return list(islice(find_near_misses(self._files, text, self._get_variable_values()), 1))

    def _get_variable_values(self) -> list[str]:
        """Return the last path component of each variable's value."""
        context = self.config.getCurrentContext()
        values = (context.resolveStringVar(f"${{{name}}}") for name in self._variables)
        # A value may be a path, of which messages show only the part below the config.
        return [name for value in values if (name := os.path.basename(os.path.normpath(value)))]

    def _warn_of_fallbacks(self, transform: Any, processor: Any) -> None:
        """Warn of fallbacks in the search path and in look lists, and of dependence on the
        environment.
        """
        for warning in find_search_path_fallbacks(self.config, self._files):
            self.source.warn(None, warning)
        if "|" in self._text:
            with (
                self.source.disable_warnings(),
                translate_ocio_errors(self.source, "cannot list its looks"),
            ):
                text = self.config.serialize()
            for look_list in find_look_lists(text):
                self._warn_of_look_fallbacks(
                    look_list, partial(self._resolve_config_with_option, text, transform, look_list)
                )
        self._warn_of_environment(transform, processor)

    def _warn_of_look_fallbacks(self, look_list: str, resolve_with: Callable[[str], None]) -> None:
        """Resolve each option of `look_list` with `resolve_with`, and warn of each that fails.

        OpenColorIO uses the first option whose files and corrections exist, without reporting why
        the earlier ones failed.
        """
        for option, next_option in pairwise(part.strip() for part in look_list.split("|")):
            fallback = quote_text(next_option, 200) if next_option else "no look"
            failure = f"the looks {quote_text(option, 200)} fall back to {fallback}"
            try:
                with (
                    self.source.disable_warnings(),
                    translate_ocio_errors(self.source, failure),
                    self._files.propagate_errors(),
                ):
                    return resolve_with(option)
            except InputError as error:
                reason = str(error).partition(failure)[2] or f": {error}"
                # The variable that selects the look is ignored.
                if hints := self._format_variable_hints(reason):
                    raise self.source.create_error(None, failure + reason + hints) from None
                self.source.warn(None, failure + reason)

    def _resolve_route_with_option(self, route: str, look_list: str, option: str) -> None:
        """Resolve `route` with `option` in place of `look_list`, raising any error that results."""
        parts = [option if part == look_list else part for part in _split_route(route)]
        selection = ConfigNames(self.source, self.config).resolve_names(list(filter(None, parts)))
        self.config.getProcessor(selection.transform)

    def _resolve_config_with_option(
        self, text: str, transform: Any, look_list: str, option: str
    ) -> None:
        """Resolve `transform` in the config `text` with `option` in place of `look_list`."""
        config = import_ocio().Config.CreateFromStream(replace_look_list(text, look_list, option))
        self._files.attach_config(config)
        config.getProcessor(transform)

    def _format_variable_hints(self, message: str) -> str:
        """Return a hint for each variable in `message` that is set but not declared."""
        return "".join(
            f"; {hint}"
            for hint in map(self._describe_undeclared, _find_variable_names(message))
            if hint
        )

    def _describe_undeclared(self, name: str) -> str:
        """Return a message if the environment variable `name` is set but hidden from the config."""
        if name not in os.environ or name in self.config.getCurrentContext():
            return ""
        return (
            f"{sanitise_text(name)} is set, but not declared in the config's `environment` section"
        )

    def _is_skipped(self, transform: Any) -> bool:
        """Return whether `transform` is a power of 1 in a version 1 config, which does not
        clamp.
        """
        return (
            self.config.getMajorVersion() == 1
            and isinstance(transform, import_ocio().ExponentTransform)
            and set(transform.getValue()) == {1}
        )

    def _warn_of_environment(self, transform: Any, processor: Any) -> None:
        """Warn if the look depends on an environment variable, or its search path on an unset one.

        A search path variable that is set but not declared is an error.
        """
        context, search_path = self.config.getCurrentContext(), self.config.getSearchPath()
        for name in self._variables:
            default = self.config.getEnvironmentVarDefault(name)
            value = context[name] if name in context else None  # noqa: SIM401 (it has no get)
            if value is None or VARIABLE.search(context.resolveStringVar(value)):
                if self._files.paths and name in _find_variable_names(search_path):
                    reason = self._describe_undeclared(name) or f"{sanitise_text(name)} is not set"
                    effect = "so the directories that it names were not searched"
                    message = f"the config's variable {reason}, {effect}"
                    if self._describe_undeclared(name):
                        raise self.source.create_error(None, message)
                    self.source.warn(None, message)
            elif value != default and name in os.environ:
                default_cache_id = self._compute_cache_id(transform, name, default)
                if default_cache_id != processor.getCacheID():
                    reason = f"{sanitise_text(name)}={quote_text(value, 200)} in the environment"
                    self.source.warn(None, f"the look depends on {reason}")

    def _compute_cache_id(self, transform: Any, variable: str, value: str) -> str | None:
        """Return the processor's cache id with `variable` set to `value`, or None if that fails."""
        context = copy.deepcopy(self.config.getCurrentContext())
        context[variable] = value
        missed = set(self._files.missing_paths)
        try:
            with (
                self.source.disable_warnings(),
                translate_ocio_errors(self.source, "") as ocio,
                self._files.propagate_errors(),
            ):
                forward = ocio.TRANSFORM_DIR_FORWARD
                return self.config.getProcessor(context, transform, forward).getCacheID()
        except InputError:
            return None
        finally:
            self._files.missing_paths = missed  # the look itself does not search those paths


def _split_route(route: str) -> list[str]:
    """Split `route` into the names between its arrows."""
    return [name.strip() for name in _ARROW.split(route)]


def _find_variable_names(text: str) -> list[str]:
    """Return the sorted names of the variables that `text` refers to."""
    return sorted({"".join(groups) for groups in VARIABLE.findall(text)})
