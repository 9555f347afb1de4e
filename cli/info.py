"""Implements the `info` command."""

import os

from ..api import core as api
from ..base.errors import FitError, InputError
from ..base.printable import sanitise_text
from ..base.sequence import is_sequence
from ..gen.formats.readers import SelectionRequiredError, list_corrections
from ..gen.formats.readers.entries import RouteRequiredError
from ..gen.lower.transfer import NotFiniteError
from ..gen.raw import describe_clip, describe_header, is_ari, read_header
from ..gen.raw.header import SUFFIXES
from .options import DesignOptions


def run_info(options: DesignOptions) -> None:
    """The command shows a look's descriptions, its nodes and the stages that they become. It also
    lists the corrections in a file that has several, lists the names in a colour config, shows the
    header of an .ari frame, and summarises a clip, which is a directory of such frames or a pattern
    such as A001.%07d.ari.
    """
    looks = options.look.looks
    name = looks[0]
    if len(looks) == 1 and (name.lower().endswith(SUFFIXES) or os.path.isdir(name) or is_ari(name)):
        print(describe_clip(name) if is_sequence(name) else describe_header(read_header(name)))
        return
    try:
        look = options.look.load_chain()
    except SelectionRequiredError as choice:
        if len(looks) > 1:
            raise
        if isinstance(choice, RouteRequiredError):
            print(choice.listing)
            return
        lines = list_corrections(choice.path)
        print(
            f"{sanitise_text(str(choice.path))}: {len(lines)} corrections; choose one with FILE#ID"
        )
        print("\n".join(f"{number:4}. {line}" for number, line in enumerate(lines, 1)))
        return
    keywords = options.to_compile_arguments()
    try:
        with api.skip_certification():
            design = api.compile(look, **keywords)
    except (FitError, InputError) as error:
        # A look whose values overflow is still described, but an invalid option is an error.
        if isinstance(error, InputError) and not isinstance(error.__cause__, NotFiniteError):
            raise
        print(f"{look}\n\nNo hardware: {error}")  # The file itself is valid.
    else:
        print(f"{design.look}\n\n{design}")  # It includes any nodes that the options add.
