"""Ends the message of every rejected upload with what a user of the page can do about it."""

from pathlib import PureWindowsPath

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import ValidationError

from ....base.errors import InputError
from ....gen.formats.readers import formats
from ..records import clean_name, format_validation_error
from ..uploads import NOT_UPLOADED_MESSAGE, SUFFIXES, get_base_name

_IMAGE_FORMATS = "PNG, JPEG, TIFF, DPX or OpenEXR"
_IMAGE_SUFFIXES = ".png .jpg .jpeg .tif .tiff .dpx .exr"
_EXPORT_LOOK = "Export the look again as a .cube or CLF file, and upload that."
_CONVERT_LOOK = (
    "Export the look as a .cube or CLF file from the program that made it, or convert it with "
    "`lutloom convert`, and upload that."
)
# By suffix, the next step for a file that its reader has rejected.
_NEXT_STEPS = {
    _IMAGE_SUFFIXES: f"Export the image again as {_IMAGE_FORMATS}, and upload that.",
    ".amf": "Export the AMF again with its looks as CLF files, and upload them together, or choose "
    "the camera and the display under ACES.",
    ".cdl .cc .ccc .edl .ale .flex .flx": "Export it again with the ASC CDL values in the file "
    "itself, or upload the .ccc or .cc file that holds them.",
    " ".join(SUFFIXES): _EXPORT_LOOK,
}
# The same for a format that the page never reads. A reader's error would only mislead here.
_UNSUPPORTED = {
    ".avif .bmp .gif .heic .heif .jxl .psd .tga .webp .arw .cr2 .cr3 .dng .nef .raf": "Export the "
    f"image as {_IMAGE_FORMATS}, and upload that.",
    ".ari .arx .avi .braw .crm .m4v .mkv .mov .mp4 .mts .mxf .r3d .webm": "Export one ungraded "
    f"frame as {_IMAGE_FORMATS}, and upload that.",
    ".7z .gz .rar .tar .tgz .zip": "Unpack the archive, and upload the files in it.",
    " ".join(formats.SUFFIXES): _CONVERT_LOOK,
}
_UNKNOWN = (
    f"Upload a look as .cube, CLF, ASC CDL, EDL, ALE or AMF, or an image as {_IMAGE_FORMATS}."
)


def add_next_step(upload: Handler) -> Handler:
    """Wrap the handler `upload`, whose request has the file's name in the query `name`."""

    async def handle_upload(request: web.Request) -> web.StreamResponse:
        name = clean_name(get_base_name(request.query.get("name", "")))
        try:
            return await upload(request)
        except InputError as error:
            raise InputError(_explain_rejection(name, str(error))) from None
        except ValidationError as error:  # the file was read, but the chain cannot take it
            next_step = "Remove a layer from the chain, and upload the file again."
            raise InputError(f"{name}: {format_validation_error(error)}\n{next_step}") from None
        except web.HTTPRequestEntityTooLarge as error:
            next_step = "Export it at a smaller size, and upload that."
            error.text = _explain_rejection(name, f"{name}: {error.text}".strip(), next_step)
            raise

    return handle_upload


def _explain_rejection(name: str, message: str, next_step: str | None = None) -> str:
    suffix = PureWindowsPath(name).suffix.lower()

    def find_step(steps: dict[str, str]) -> str | None:
        return next((step for suffixes, step in steps.items() if suffix in suffixes.split()), None)

    if not (default := find_step(_NEXT_STEPS)) and (conversion := find_step(_UNSUPPORTED)):
        return f"{name}: the page cannot read {suffix} files\n{conversion}"
    if NOT_UPLOADED_MESSAGE in message:
        next_step = "Choose or drop each missing file now, or upload it together with the AMF."
    # A reader lists every format that lutloom reads, and an upload may have only some of them.
    message = message.replace(", ".join(formats.SUFFIXES), ", ".join(sorted(SUFFIXES)))
    return f"{message}\n{next_step or default or _UNKNOWN}"
