// The preview and its probe. The server computes every pixel; this only draws them.

import { createElement, getElement, setPressed, setText } from "./dom.js";
import { updateScopes } from "./scopes.js";
import { onChange, redrawPage, sendRequest, session, setSwitches } from "./session.js";

const REQUIRED_IMAGES = {
  output: ["output"],
  split: ["output", "input"],
  input: ["output", "input"],
  error: ["output", "error"],
};
const RETRY_MS = 1000;
const TIMEOUT_MS = 30_000; // a request that hangs must not block every later preview
const HINT = "Point at the image to read its codes.";

const canvas = getElement("preview");
const images = {}; // by view: { key, bitmap }
let view = "output";
let splitFraction = 0.5;
let probePoint = null;
let previewError = null; // why the canvas is out of date
let retryTimer = null;

export const hasPreviewError = () => previewError !== null;

// Returns a function that runs `task` now or, if it is already running, once more afterwards.
function coalesceCalls(task) {
  let isRunning = false;
  let isRequested = false;
  return async () => {
    isRequested = true;
    if (isRunning) return;
    isRunning = true;
    while (isRequested) {
      isRequested = false;
      await task();
    }
    isRunning = false;
  };
}

async function loadImages() {
  const { frame, image, pattern, camera, box, activeLook } = session.state;
  if (!session.online) for (const cached of Object.values(images)) cached.key = null;
  if (!session.online || !activeLook || document.hidden) return; // a preview costs the fitter time
  const requestedView = view;
  for (const name of REQUIRED_IMAGES[view]) {
    const key = name === "input" && !pattern && !camera.shown ? `${image?.file} ${box.shape}` : frame;
    const cached = (images[name] ??= {});
    if (cached.key === key) continue;
    const response = await sendRequest("GET", `/api/preview/${name}.png`, undefined, AbortSignal.timeout(TIMEOUT_MS));
    const blob = await response.blob();
    const bitmap = await createImageBitmap(blob, { colorSpaceConversion: "none" });
    cached.bitmap?.close();
    Object.assign(cached, { key, bitmap });
    if (name === "output") (updateScopes(bitmap), updateProbe());
  }
  paintCanvas();
  canvas.dataset.showing = `${requestedView} ${frame}`;
  setPreviewError(null);
}

// Covers the stale image with `message`, or uncovers the canvas if it is null.
function setPreviewError(message) {
  if (message === previewError) return;
  previewError = message;
  setText("preview-error", message && `The preview is out of date: ${message} Trying again.`, "caution");
  redrawPage();
}

const refreshPreview = coalesceCalls(async () => {
  if (retryTimer !== null) return;
  try {
    await loadImages();
  } catch (error) {
    retryTimer = setTimeout(() => ((retryTimer = null), refreshPreview()), RETRY_MS);
    setPreviewError(error.message.replace(/\.?$/, "."));
  }
});

function paintCanvas() {
  const bitmap = images[view === "split" ? "output" : view]?.bitmap;
  if (!bitmap) return;
  const { width, height } = bitmap;
  Object.assign(canvas, { width, height });
  getElement("stage").style.setProperty("--aspect", width / height);
  const context = canvas.getContext("2d");
  context.drawImage(bitmap, 0, 0);
  const left = Math.round(splitFraction * width);
  if (view === "split" && left && images.input?.bitmap) {
    context.drawImage(images.input.bitmap, 0, 0, left, height, 0, 0, left, height);
  }
  getElement("wipe").style.setProperty("--x", `${100 * splitFraction}%`);
}

const updateProbe = coalesceCalls(async () => {
  if (!probePoint || !images.output?.bitmap) return getElement("probe").replaceChildren(HINT);
  const { width, height } = images.output.bitmap;
  const pixel = {
    x: Math.min(Math.floor(probePoint.x * width), width - 1),
    y: Math.min(Math.floor(probePoint.y * height), height - 1),
  };
  const reading = await sendRequest("GET", `/api/probe?${new URLSearchParams(pixel)}`).then(
    (response) => response.json(),
    () => null, // the image has just changed size, and loading it repeats the probe
  );
  if (!reading) return;
  const formatSigned = (codes) => (codes < 0 ? "−" : "+") + Math.abs(codes).toFixed(2);
  const createGroup = (title, values) =>
    createElement("span", {}, title, ...values.map((value) => createElement("b", {}, ` ${value}`)));
  getElement("probe").replaceChildren(
    createGroup("In", reading.input),
    createGroup("Out", reading.output),
    createGroup("Error", reading.error.map(formatSigned)),
  );
});

function moveProbe(x, y, isDragging) {
  const clampToUnit = (value) => Math.min(Math.max(value, 0), 1);
  probePoint = { x: clampToUnit(x), y: clampToUnit(y) };
  getElement("mark").hidden = false;
  getElement("mark").style.setProperty("--x", `${100 * probePoint.x}%`);
  getElement("mark").style.setProperty("--y", `${100 * probePoint.y}%`);
  if (isDragging && view === "split") ((splitFraction = probePoint.x), paintCanvas());
  updateProbe();
}

export function setView(name) {
  view = name;
  for (const button of getElement("views").children) setPressed(button, button.dataset.view === view);
  getElement("wipe").hidden = view !== "split";
  getElement("legend").hidden = view !== "error";
  if (session.state) refreshPreview();
}

canvas.onpointerdown = canvas.onpointermove = (event) => {
  if (event.type === "pointerdown") canvas.setPointerCapture(event.pointerId);
  const { left, top, width, height } = canvas.getBoundingClientRect();
  moveProbe((event.clientX - left) / width, (event.clientY - top) / height, event.buttons);
};
canvas.onkeydown = (event) => {
  const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
  if (!step) return;
  event.preventDefault();
  const { x, y } = { x: 0.5, y: 0.5, ...probePoint, ...(view === "split" && { x: splitFraction }) };
  const size = event.shiftKey ? 0.1 : 0.01;
  moveProbe(x + size * step[0], y + size * step[1], true);
};
for (const button of getElement("views").children) button.onclick = () => setView(button.dataset.view);
getElement("use-camera").onclick = () => setSwitches({ show_camera: !session.state.camera.selected });
getElement("use-chart").onclick = () => setSwitches({ show_chart: Boolean(session.state.image) });
getElement("end-pattern").onclick = () => setSwitches({ end_pattern: true });

function describeInput({ image, pattern, camera }) {
  if (pattern) return "A ColorBox program's test patch";
  if (camera.shown) return "The box's input";
  const stillName = image?.name ?? "Chart";
  return camera.selected ? `${stillName}; ${camera.problem ?? "waiting for the box's input"}` : stillName;
}

onChange(() => {
  const { image, storedImage, pattern, camera, box } = session.state;
  getElement("input-name").textContent = getElement("input-name").title = describeInput(session.state);
  getElement("use-camera").hidden = pattern || !box.port;
  setPressed(getElement("use-camera"), camera.selected);
  getElement("end-pattern").hidden = !pattern;
  setText("use-chart", !pattern && !camera.shown && storedImage && (image ? "Chart" : "My image"));
  refreshPreview();
});
document.onvisibilitychange = () => session.state && refreshPreview();
setView(view);
