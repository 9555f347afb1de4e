"""Lists and looks up the names in a config, and builds the transform that they select."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from typing import Any, NamedTuple

from .....base.errors import InputError
from .....base.printable import quote_text, sanitise_text
from ..source import SourceFile
from .library import import_ocio

ROUTE_SYNTAX = "'CONFIG#SOURCE -> TARGET' or 'CONFIG#SOURCE -> DISPLAY -> VIEW', in quotes"
_MAX_SUGGESTIONS = 4
# OpenColorIO reads the space as part of the name.
_SPACED_SIGN = re.compile(r"((?:^|[,:|])\s*[-+])\s+")
_LIST_MARK = re.compile(r"^[-+]|[,|]")


class ConfigRoute(NamedTuple):
    """A conversion in a config. `input` and `output` name its source and its destination."""

    transform: Any
    names: Sequence[str]
    input: str
    output: str


def suggest_names(
    requested: str, names: Iterable[str] | Mapping[str, str], max_count: int = _MAX_SUGGESTIONS
) -> str:
    """Return a phrase that lists up to `max_count` of the `names` most similar to `requested`.

    If `names` is a mapping, it maps aliases to names.
    """
    canonical_names = names if isinstance(names, Mapping) else {name: name for name in names}
    letters = _normalize_name(requested[:200])

    def score_similarity(name: str) -> float:
        return SequenceMatcher(None, letters, _normalize_name(name)).ratio() + (
            letters in _normalize_name(name)
        )

    ranked = dict.fromkeys(
        canonical_names[name]
        for name in sorted(canonical_names, key=score_similarity, reverse=True)
    )
    listing = ", ".join(quote_text(name, 200) for name in list(ranked)[:max_count])
    return (
        f"the nearest are {listing}"
        if len(ranked) > max_count
        else f"there are {listing or 'none'}"
    )


def _normalize_name(name: str) -> str:
    """Return only the letters and digits of `name`, in lower case."""
    return "".join(filter(str.isalnum, name.casefold()))


def _split_look_list(look_list: str) -> list[str]:
    """Return the names in `look_list`, without their signs."""
    return list(filter(None, (part.strip().lstrip("+-") for part in re.split("[,:|]", look_list))))


def _find_name(name: str, names: Iterable[str]) -> str | None:
    """Return the member of `names` that equals `name` in any letter case, or None."""
    return next((known for known in names if known.casefold() == name.casefold()), None)


class ConfigNames:
    """Looks up the names in a config.

    Inactive names are included, so that no environment variable changes what a name means.
    """

    def __init__(self, source: SourceFile, config: Any) -> None:
        self._source, self._config, self._ocio = source, config, import_ocio()
        everything = self._ocio.SEARCH_REFERENCE_SPACE_ALL, self._ocio.COLORSPACE_ALL
        self._spaces = list(config.getColorSpaces(*everything))
        self._named_transforms = list(config.getNamedTransforms(self._ocio.NAMEDTRANSFORM_ALL))
        self._displays = list(config.getDisplaysAll())

    def _list_views(self, display: str) -> list[str]:
        kinds = self._ocio.VIEW_DISPLAY_DEFINED, self._ocio.VIEW_SHARED
        return [view for kind in kinds for view in self._config.getViews(kind, display)]

    def resolve_names(self, names: Sequence[str]) -> ConfigRoute:
        """Return the route that `names` describes: a source, any look lists, and then a
        destination.

        The destination is a colour space, or a display and its view. A display and a view may also
        be the source, and a named transform may stand alone.
        """
        ocio = self._ocio
        if len(names) == 1 and (named_transform := self._config.getNamedTransform(names[0])):
            forward = named_transform.GetTransform(named_transform, ocio.TRANSFORM_DIR_FORWARD)
            return ConfigRoute(forward, [named_transform.getName()], "", "")
        if len(names) < 2 or not all(names):
            raise self._create_error(
                f"{quote_text(' -> '.join(names))} is an incomplete route; write {ROUTE_SYNTAX}"
            )
        first, *between, last = names
        if len(between) == 1 and self._is_view(first, between[0]):
            (display, view), target = (
                self._resolve_view(first, between[0]),
                self._resolve_space(last),
            )
            inverse_view = ocio.DisplayViewTransform(target, display, view)
            inverse_view.setDirection(ocio.TRANSFORM_DIR_INVERSE)
            return ConfigRoute(inverse_view, [display, view, target], f"{display}, {view}", target)
        source = self._resolve_space(first)
        ends_in_view = between and (
            self._is_view(between[-1], last) or not self._is_look_list(between[-1])
        )
        looks = between[:-1] if ends_in_view else between
        transforms, space = [], source
        for look_list in (_SPACED_SIGN.sub(r"\1", text) for text in looks):
            process_space = self._find_last_process_space(look_list) or space
            transforms.append(ocio.LookTransform(space, process_space, look_list))
            space = process_space
        if ends_in_view:
            destination = self._resolve_view(between[-1], last)
            transforms.append(ocio.DisplayViewTransform(space, *destination))
        else:
            destination = (self._resolve_space(last),)
            transforms.append(ocio.ColorSpaceTransform(space, *destination))
        return ConfigRoute(
            ocio.GroupTransform(transforms),
            [source, *looks, *destination],
            source,
            ", ".join(destination),
        )

    def _resolve_space(self, name: str) -> str:
        """Return the canonical name of the colour space or named transform `name`, or raise an
        error.
        """
        if match := self._config.getColorSpace(name) or self._config.getNamedTransform(name):
            return match.getName()
        if display := _find_name(name, self._displays):
            views = self._list_views(display)
            message = f"{quote_text(display)} is a display, and needs a view after it"
            raise self._create_error(f"{message}; {suggest_names('', views, len(views))}")
        canonical_names = {role: role for role in self._config.getRoleNames()} | {
            alias: space.getName()
            for space in (*self._spaces, *self._named_transforms)
            for alias in (space.getName(), *space.getAliases())
        }
        raise self._create_error(
            f"it has no colour space {quote_text(name)}; {suggest_names(name, canonical_names)}"
        )

    def _is_look_list(self, text: str) -> bool:
        """Return whether `text` is one look, or is written as a list such as `-neutral, +show |
        show`.
        """
        if _find_name(text, self._displays) and not self._config.getLook(text):
            return False
        names = _split_look_list(text)
        return bool(_LIST_MARK.search(text) or (names and all(map(self._config.getLook, names))))

    def _find_last_process_space(self, look_list: str) -> str | None:
        """Return the process space of the last look in the first option. All listed looks must
        exist.
        """
        for name in _split_look_list(look_list) or [look_list]:
            if self._config.getLook(name) is None:
                looks = self._config.getLookNames()
                raise self._create_error(
                    f"it has no look {quote_text(name)}; {suggest_names(name, looks)}"
                )
        first_option = _split_look_list(look_list.partition("|")[0])
        return self._config.getLook(first_option[-1]).getProcessSpace() if first_option else None

    def _is_view(self, display: str, view: str) -> bool:
        known = _find_name(display, self._displays)
        return bool(known and _find_name(view, self._list_views(known)))

    def _resolve_view(self, display: str, view: str) -> tuple[str, str]:
        """Return the canonical names of `display` and `view`, or raise an InputError."""
        if not (display_name := _find_name(display, self._displays)):
            names = [*self._displays, *self._config.getLookNames()]
            raise self._create_error(
                f"it has no display or look {quote_text(display)}; {suggest_names(display, names)}"
            )
        views = self._list_views(display_name)
        if not (view_name := _find_name(view, views)):
            raise self._create_error(
                f"{quote_text(display_name)} has no view {quote_text(view)}; "
                f"{suggest_names(view, views)}"
            )
        return display_name, view_name

    def _create_error(self, message: str) -> InputError:
        return self._source.create_error(None, message)

    def format_listing(self) -> str:
        """Return the config's colour spaces, views, looks and variables as text for `lutloom
        info`.
        """
        return "\n".join(self._iter_listing_lines())

    def _iter_listing_lines(self) -> Iterator[str]:
        config = self._config
        yield sanitise_text(": ".join(filter(None, (self._source.name, config.getName()))))
        yield f"Choose {ROUTE_SYNTAX}. Looks may follow SOURCE."
        sections = {
            "Colour spaces": [
                space.getName() + f" ({space.getEncoding()})" * bool(space.getEncoding())
                for space in self._spaces
            ],
            "Roles": [f"{role}: {space}" for role, space in config.getRoles()],
            "Displays and views": [
                f"{display} -> {view}"
                for display in self._displays
                for view in self._list_views(display)
            ],
            "Looks": [
                f"{look.getName()} (in {look.getProcessSpace()})" for look in config.getLooks()
            ],
            "Named transforms": [named.getName() for named in self._named_transforms],
            "Variables": [f"{name} = {value}" for name, value in self._list_variables()],
            "Search path": list(filter(None, config.getSearchPaths())),
        }
        for heading, items in sections.items():
            if items:
                yield f"\n{heading}"
                yield from (f"  {sanitise_text(item)}" for item in items)

    def _list_variables(self) -> list[tuple[str, str]]:
        context = self._config.getCurrentContext()
        return [(name, context[name]) for name in self._config.getEnvironmentVarNames()]
