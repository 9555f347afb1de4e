// Relative drag and arrow-key input. A touch alone therefore never changes a value.

import { getElement, setPressed } from "./dom.js";

const FINE_SCALE = 0.1;
const SHIFT_STEPS = 10;
const ARROW_DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

let isFine = false;
getElement("fine").onclick = () => setPressed(getElement("fine"), (isFine = !isFine));

// Calls `onMove` with the distance in pixels to the right and upward, scaled by `FINE_SCALE` under Shift or Fine.
export function onDrag(element, onMove) {
  let lastEvent = null;
  element.onpointerdown = (event) => {
    if (event.button || element.matches(":disabled")) return;
    element.setPointerCapture(event.pointerId);
    lastEvent = event;
  };
  element.onpointermove = (event) => {
    if (lastEvent?.pointerId !== event.pointerId) return;
    const [right, up] = [event.clientX - lastEvent.clientX, lastEvent.clientY - event.clientY];
    // A touch that starts vertically on a strip is a scroll, for which the browser will cancel the pointer.
    const isTouchStart = lastEvent.type === "pointerdown" && event.pointerType === "touch";
    if (isTouchStart && element.role === "slider" && Math.abs(right) <= Math.abs(up) + 4) return;
    const scale = isFine || event.shiftKey ? FINE_SCALE : 1;
    lastEvent = event;
    onMove(scale * right, scale * up);
  };
  element.onlostpointercapture = () => (lastEvent = null);
}

// Calls `onStep` with the steps to the right and upward. Shift multiplies them by `SHIFT_STEPS`.
export function onArrowKeys(element, onStep) {
  element.addEventListener("keydown", (event) => {
    const [right, up] = ARROW_DIRECTIONS[event.key] ?? [];
    if (right === undefined || (right && element.matches("input"))) return;
    event.preventDefault();
    const stepCount = event.shiftKey ? SHIFT_STEPS : 1;
    onStep(stepCount * right, stepCount * up);
  });
}
