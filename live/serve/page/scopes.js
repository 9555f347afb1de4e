// The waveform and the vectorscope, computed from the preview's output at 8 bits in full range.

import { computeChroma, computeLuma } from "./chroma.js";
import { createElement, getElement, setPressed } from "./dom.js";

const LEVELS = 256;
const MAX_ROWS = 270; // this many are enough for a trace
const WHITE = [225, 235, 225];
const CHANNEL_COLOURS = [
  [255, 110, 100],
  [110, 230, 135],
  [115, 160, 255],
];
const [LINE_COLOUR, LABEL_COLOUR] = ["#ffffff30", "#9c9c9c"];
const [MARGIN, GUTTER] = [10, 30]; // in CSS pixels: around a trace, and for the waveform's axis labels
const TARGETS = { R: [1, 0, 0], Yl: [1, 1, 0], G: [0, 1, 0], Cy: [0, 1, 1], B: [0, 0, 1], Mg: [1, 0, 1] };
const TARGET_LEVEL = 0.75;
const VECTOR_CELL = 2; // in CSS pixels, so that a flat colour shows
const PARADE_GAP = 4;
const RIM_CHROMA = 0.5; // the chroma at the vectorscope's circle
const SKIN_RADIANS = (123 * Math.PI) / 180;

let image = null;
let isParade = true;
let zoom = 1;

// Calls `visit` with each pixel's horizontal position, from 0 to 1, and its levels.
function visitPixels(visit) {
  const { data, width, height } = image;
  for (let y = 0; y < height; y += Math.ceil(height / MAX_ROWS)) {
    for (let x = 0, offset = 4 * y * width; x < width; x++, offset += 4)
      visit(x / width, data[offset], data[offset + 1], data[offset + 2]);
  }
}

// Returns a canvas of the histogram `counts`. Opacity follows the square root, so single pixels show and dense areas keep detail.
function renderTrace(counts, width, getColour) {
  const pixels = new ImageData(width, counts.length / width);
  const meanCount =
    counts.reduce((sum, count) => sum + count) / counts.reduce((litCount, count) => litCount + (count > 0), 0);
  counts.forEach((count, offset) => {
    if (!count) return;
    pixels.data.set(getColour(offset % width), 4 * offset);
    pixels.data[4 * offset + 3] = 70 + 150 * Math.sqrt(count / meanCount);
  });
  const canvas = createElement("canvas", { width, height: pixels.height });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

// Clears a scope, and returns its context and size in CSS pixels.
function clearScope(id) {
  const canvas = getElement(id);
  const { clientWidth: width, clientHeight: height } = canvas;
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(context, {
    font: "11px system-ui, sans-serif",
    textBaseline: "middle",
    strokeStyle: LINE_COLOUR,
    fillStyle: LABEL_COLOUR,
  });
  return [context, width, height];
}

function drawWaveform() {
  const [context, width, height] = clearScope("waveform");
  const [plotWidth, plotHeight] = [width - GUTTER - MARGIN, height - 2 * MARGIN];
  context.textAlign = "right";
  for (let percent = 0; percent <= 100; percent += 10) {
    const y = Math.round(MARGIN + (1 - percent / 100) * (plotHeight - 1)) + 0.5;
    context.moveTo(GUTTER, y);
    context.lineTo(GUTTER + plotWidth, y);
    if (percent % (plotHeight > 200 ? 10 : plotHeight > 120 ? 20 : 50) === 0) context.fillText(percent, GUTTER - 5, y);
  }
  context.stroke();

  const [colours, gap] = isParade ? [CHANNEL_COLOURS, PARADE_GAP] : [[WHITE], 0];
  const columns = Math.min(Math.floor(plotWidth / colours.length), image.width + gap);
  const [traceWidth, rows] = [columns * colours.length, Math.min(plotHeight, LEVELS)];
  const counts = new Uint32Array(traceWidth * rows);
  const addSample = (column, level) =>
    counts[Math.round((1 - level / (LEVELS - 1)) * (rows - 1)) * traceWidth + column]++;
  visitPixels((position, r, g, b) => {
    const column = Math.floor(position * (columns - gap));
    if (isParade) (addSample(column, r), addSample(columns + column, g), addSample(2 * columns + column, b));
    else addSample(column, computeLuma(r, g, b));
  });
  context.drawImage(
    renderTrace(counts, traceWidth, (x) => colours[Math.floor(x / columns)]),
    GUTTER,
    MARGIN,
    plotWidth,
    plotHeight,
  );
}

function drawVectorscope() {
  const [context, width, height] = clearScope("vectorscope");
  const radius = Math.min(width, height) / 2 - MARGIN;
  const scale = (zoom * radius) / RIM_CHROMA;
  context.translate(Math.round(width / 2) + 0.5, Math.round(height / 2) + 0.5);
  context.textAlign = "center";
  context.arc(0, 0, radius, 0, 2 * Math.PI);
  for (const angle of [SKIN_RADIANS, 0, Math.PI / 2, Math.PI, -Math.PI / 2]) {
    context.moveTo(0, 0);
    context.lineTo(radius * Math.cos(angle), -radius * Math.sin(angle));
  }
  context.stroke();
  context.strokeStyle = LABEL_COLOUR;
  for (const [name, rgb] of Object.entries(TARGETS)) {
    const [x, y] = computeChroma(...rgb).map((part) => part * TARGET_LEVEL * scale);
    context.strokeRect(x - 5, -y - 5, 10, 10);
    context.fillText(name, x + (x < 0 ? -16 : 17), -y);
  }

  // Fully saturated colours lie a little beyond the circle. No cell is finer than the preview's levels.
  const cellSize = Math.max(VECTOR_CELL, scale / (LEVELS - 1));
  const [right, up] = [Math.floor(width / 2 / cellSize), Math.floor(height / 2 / cellSize)];
  const [traceWidth, plotHeight] = [2 * right + 1, 2 * up + 1];
  const counts = new Uint32Array(traceWidth * plotHeight);
  const cellsPerLevel = scale / cellSize / (LEVELS - 1);
  visitPixels((_, r, g, b) => {
    const [cb, cr] = computeChroma(r, g, b);
    const [x, y] = [Math.round(cb * cellsPerLevel), Math.round(cr * cellsPerLevel)];
    if (Math.abs(x) <= right && Math.abs(y) <= up) counts[(up - y) * traceWidth + right + x]++;
  });
  context.drawImage(
    renderTrace(counts, traceWidth, () => WHITE),
    (-traceWidth * cellSize) / 2,
    (-plotHeight * cellSize) / 2,
    traceWidth * cellSize,
    plotHeight * cellSize,
  );
}

function drawScopes() {
  setPressed(getElement("scope-parade"), isParade);
  setPressed(getElement("scope-luma"), !isParade);
  setPressed(getElement("scope-zoom"), zoom > 1);
  if (image) (drawWaveform(), drawVectorscope());
}

export function updateScopes(bitmap) {
  const { width, height } = bitmap;
  const context = createElement("canvas", { width, height }).getContext("2d", { willReadFrequently: true });
  context.drawImage(bitmap, 0, 0);
  image = context.getImageData(0, 0, width, height);
  drawScopes();
}

getElement("scope-parade").onclick = () => ((isParade = true), drawScopes());
getElement("scope-luma").onclick = () => ((isParade = false), drawScopes());
getElement("scope-zoom").onclick = () => ((zoom = zoom > 1 ? 1 : 3), drawScopes());
new ResizeObserver(drawScopes).observe(getElement("waveform").parentElement);
