"""Reads the file formats that OpenColorIO parses for lutloom."""

from dataclasses import replace
from functools import partial

from ....ir.processlist import ProcessList
from .. import clf, xmltree
from ..entries import LookEntry, ReaderOptions
from ..source import SourceFile
from .discreet import check_output_depth
from .files import FileProvider, SandboxFileProvider
from .library import translate_ocio_errors

# By the suffix under which OpenColorIO knows them.
FORMAT_NAMES = {
    ".ctf": "CTF",
    ".cub": "Truelight .cub",
    ".icc": "ICC monitor profile",
    ".look": "Iridas .look",
    ".lut": "Discreet or Houdini .lut",
    ".m3d": "Pandora .m3d or .mga",
    ".spimtx": "Imageworks .spimtx",
    ".vf": "Nuke .vf",
}


def read_entries(suffix: str, source: SourceFile, options: ReaderOptions) -> list[LookEntry]:
    """Return the single entry of `source`, read in the format of `suffix` whatever its name."""
    if suffix == ".icc" and not source.binary.startswith(b"\0"):
        raise source.create_error(None, "it lacks the header of an ICC monitor profile")
    names = clf.get_list_names(xmltree.parse_document(source)) if suffix == ".ctf" else []
    return [LookEntry(names, partial(_read_look, suffix, source, options))]


def _read_look(suffix: str, source: SourceFile, options: ReaderOptions) -> ProcessList:
    """Parse `source` with OpenColorIO's reader for `suffix`, and convert its operators to a
    look.
    """
    files = (SandboxFileProvider if source.is_sandboxed else FileProvider)(source.path.parent)
    if suffix == ".lut":
        check_output_depth(source, declare=True)
    path = files.register_file(source, suffix)
    failure, path_aliases = f"cannot read it as {FORMAT_NAMES[suffix]}", {path: str(source.path)}
    with (
        translate_ocio_errors(source, failure, path_aliases) as ocio,
        source.locate_errors(0),
        files.propagate_errors(),
    ):
        config = ocio.Config.CreateRaw()
        files.attach_config(config)
        config.clearEnvironmentVars()  # references must not see the environment
        config.setEnvironmentMode(ocio.ENV_ENVIRONMENT_LOAD_PREDEFINED)
        transform = ocio.FileTransform(path)
        if suffix != ".ctf" and options.interpolation == "tetrahedral":
            transform.setInterpolation(ocio.INTERP_BEST)
        group = files.create_processor(config, transform).createGroupTransform()
    from .operators import convert_transforms  # Its formulas are slow to import.

    nodes = convert_transforms(source, group, f"this {FORMAT_NAMES[suffix]} file")
    look = (
        clf.create_process_list(xmltree.parse_document(source), nodes)
        if suffix == ".ctf"
        else ProcessList(nodes)
    )
    if suffix == ".icc":
        return replace(look, input_descriptor="CIE XYZ, D65", output_descriptor="the monitor's RGB")
    return replace(look, descriptions=[*look.descriptions, *files.describe_files()])
