"""Every public name has a docstring that covers its parameters and attributes."""

import inspect
import re

import lutloom
from support import surface


def test_every_public_name_documents_its_parameters():
    omissions = []
    for name, public_object in surface.collect_public_objects().items():
        if public_object is None or name.endswith("__"):
            continue
        # A class's docstring must be its own, and not the signature that `dataclass` puts there.
        text = (
            vars(public_object).get("__doc__")
            if inspect.isclass(public_object)
            else public_object.__doc__
        ) or ""
        if not text or text.startswith(f"{name}("):
            omissions.append(f"{name} has no docstring")
        omissions += [
            f"{name} does not describe {parameter.name}"
            for parameter in surface.list_parameters(name, public_object)
            if not _is_documented(text, parameter.name)
        ]
    assert not omissions, "\n".join(omissions)


def test_every_public_attribute_is_documented():
    omissions = []
    for name, public_object in surface.collect_public_objects().items():
        if public_object is None:
            owner, attribute = name.split(".")
            cls = getattr(lutloom, owner)
            member = getattr(cls, attribute, None)
            text = "\n".join(base.__doc__ or "" for base in cls.__mro__)
            has_its_own = isinstance(member, property) and member.__doc__
            if not has_its_own and not _is_documented(text, attribute):
                omissions.append(f"{owner} does not describe {attribute}")
    assert not omissions, "\n".join(omissions)


def _is_documented(docstring, name):
    """Return whether `name` heads an entry of a numpydoc section of `docstring`, or is in
    backticks.
    """
    entry = rf"^ *(?:\w+, )*\**{name}(?:, \w+)*(?: :.*)?$"
    return re.search(rf"{entry}|`{name}\b", docstring, re.M)
