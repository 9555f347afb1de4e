"""Keeps the preview up to date with the active look and the selected input image."""

import asyncio
from contextlib import suppress

from numpy.typing import ArrayLike

from ...base.errors import InputError, LinkError, LutloomError
from ...gen.compiler.design import Design
from ...gen.compiler.request import CompileRequest
from ...gen.ir.steps import Floats
from ...hw.core.plan import Plan
from ...hw.datapath.fixed_point import Ints
from ..fitting import add_signal_conversions
from ..grab import Frame
from .colorbox.pipeline import CalibrationPattern
from .images import (
    PREVIEW_HEIGHT,
    PREVIEW_WIDTH,
    Preview,
    PreviewInput,
    decode_preview_image,
    generate_chart,
)
from .reconciler import Reconciler
from .records import UploadedFile
from .scheduler import BoxTarget

InputImage = CalibrationPattern | Frame | UploadedFile | None


class _ExactDesign(Design):
    """A look that is not fitted yet. Its model is the float64 reference, rounded."""

    def model(self, codes: ArrayLike) -> Ints:
        return self.output.encode_finite(self.reference(codes))


class Viewer:
    """Renders on demand, and one image at a time, to leave CPU time for the fitter."""

    def __init__(self, reconciler: Reconciler) -> None:
        self._reconciler, self._lock = reconciler, asyncio.Lock()
        self._source: tuple[object, PreviewInput] | None = None
        self._preview: Preview | None = None
        self._exact: tuple[BoxTarget, Design] | None = None

    @property
    def input_image(self) -> InputImage:
        """The preview's input: a calibration pattern, the box's own input, an uploaded image, or
        None for the chart.
        """
        reconciler = self._reconciler
        if reconciler.is_pattern_enabled:
            return reconciler.pattern
        if (frame := reconciler.camera.frame) and frame.bits == reconciler.box.shape.input.bits:
            return frame
        return None if reconciler.state.show_chart else reconciler.state.image

    @property
    def pending_target(self) -> BoxTarget | None:
        """The stored look, from the start of the server until the box has taken any look."""
        reconciler = self._reconciler
        if reconciler.active or reconciler.link_error or reconciler.target.mode != "look":
            return None
        return reconciler.get_fallback_target() if reconciler.rejection else reconciler.target

    def _build_exact_design(self, target: BoxTarget) -> Design:
        box, bound = self._reconciler.box, target.max_error
        look = add_signal_conversions(
            self._reconciler.layers.build_chain(target.layers), box.shape, bound, box.video
        )
        plan = Plan((), box.shape.input.span, box.shape.output.span)
        return _ExactDesign(
            look, CompileRequest(box.shape.input, box.shape.output, bound), plan, 0.0, ()
        )

    async def _get_design(self) -> Design:
        """Return the active look's design, or the exact look while the first fit is running."""
        reconciler = self._reconciler
        if target := self.pending_target:
            with suppress(LutloomError):  # the reconciler reports the same error as a rejection
                if not self._exact or self._exact[0] != target:
                    self._exact = target, await asyncio.to_thread(self._build_exact_design, target)
                return self._exact[1]
        if not reconciler.active:
            await reconciler.wait_until_settled()
        if not reconciler.active:
            raise LinkError(reconciler.link_error or "the box has taken no look")
        return reconciler.active.loaded.design

    async def get_preview(self) -> Preview:
        """Return the preview of the active look. It is rebuilt only if the design or the input has
        changed.
        """
        reconciler = self._reconciler
        reconciler.camera.record_demand()
        async with self._lock:
            design, input_image = await self._get_design(), self.input_image
            key = input_image, design.input.bits
            if not self._source or self._source[0] != key:
                pixels = await asyncio.to_thread(self._load_pixels, input_image)
                preview_input = await asyncio.to_thread(
                    PreviewInput, pixels, design.input, reconciler.box.video
                )
                self._source = key, preview_input
            source, preview = self._source[1], self._preview
            if not preview or preview.source is not source or preview.design is not design:
                self._preview = preview = Preview(source, design)
            return preview

    async def render_image(self, view: str, image_format: str = "png") -> bytes:
        """Return `view` of the current preview as a file in `image_format`."""
        preview = await self.get_preview()
        async with self._lock:
            return await asyncio.to_thread(preview.render_image, view, image_format)

    def _load_pixels(self, input_image: InputImage) -> Floats | Frame:
        """Return the pixels of `input_image` as full-range R'G'B', unless it is a grabbed frame."""
        if isinstance(input_image, Frame):
            return input_image
        if input_image is None:
            return generate_chart()
        if isinstance(input_image, CalibrationPattern):
            return input_image.render_image(PREVIEW_WIDTH, PREVIEW_HEIGHT)
        try:
            return decode_preview_image(self._reconciler.store.read_file(input_image.file))
        except InputError as error:
            raise InputError(f"{input_image.name}: {error}") from None
