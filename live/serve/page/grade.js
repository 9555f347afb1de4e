// Slope, offset, power and saturation of the selected grade: on wheels, on strips, and as numbers.

import { computeChroma, computeLuma, convertChromaToRgb } from "./chroma.js";
import { createElement, getElement } from "./dom.js";
import { onArrowKeys, onDrag } from "./drag.js";
import { createNumberField } from "./number.js";
import { getValues, selectChanges } from "./operations.js";
import { editChain, onChange, performOperations, runWhenChainKnown, session } from "./session.js";

export const NEUTRAL = { slope: [1, 1, 1], offset: [0, 0, 0], power: [1, 1, 1], saturation: 1 };
// A strip shows `halfRange` to either side of neutral, and a dragged pixel adds `perPixel`. A higher
// power darkens, so its wheel has a negative `direction`.
const CONTROLS = {
  slope: { title: "Slope", halfRange: 0.5, perPixel: 0.002, minimum: 0, direction: 1 },
  offset: { title: "Offset", halfRange: 0.125, perPixel: 0.0005, minimum: -Infinity, direction: 1 },
  power: { title: "Power", halfRange: 0.5, perPixel: 0.002, minimum: 0.001, direction: -1 },
  saturation: { title: "Saturation", halfRange: 1, perPixel: 0.004, minimum: 0 },
};
const CHANNELS = ["R", "G", "B"];
const ARROW_STEP = 0.001;
const DISPLAY_DIGITS = 4;
const WHEEL_SCALE = 0.25; // a wheel's sensitivity and range relative to a strip's, since a small tint is very visible

const roundValue = (value) => Number(value.toFixed(6));
const hasChanges = (values, reference) => Object.keys(selectChanges(values, reference)).length > 0;
const drawCallbacks = [];

// Returns the selected layer if it is a grade, or else the first grade. Returns undefined while a ColorBox program has control.
export function getSelectedGrade() {
  const grades = session.chain.layers.filter((layer) => layer.kind === "grade");
  const selected = session.chain.layers[session.selectedIndex];
  if (session.state.source === "chain") return grades.includes(selected) ? selected : grades[0];
}

// Replaces each of the field's values with `change(value, channelIndex, grade)`.
function updateField(field, gesture, change) {
  runWhenChainKnown(() => {
    const grade = getSelectedGrade();
    if (!grade) return; // another tab has removed it in the middle of a drag
    const computeValue = (value, index) => {
      const result = change(value, index, grade);
      return result === value ? value : Math.max(roundValue(result), CONTROLS[field].minimum);
    };
    editChain(
      () => (grade[field] = field === "saturation" ? computeValue(grade[field]) : grade[field].map(computeValue)),
      gesture,
    );
  });
}

// Returns a row with a slider and a numeric field. Without a `channel`, it shows the luma and changes all three channels.
function createStrip(field, channel) {
  const { title, halfRange, perPixel } = CONTROLS[field];
  const isScalar = field === "saturation";
  const index = CHANNELS.indexOf(channel);
  const readValue = (grade) => (isScalar ? grade[field] : (grade[field][index] ?? computeLuma(...grade[field])));
  const neutral = roundValue(readValue(NEUTRAL));
  const id = channel ? `${field}-${channel}` : field;
  const label = channel ? `${title} ${channel}` : title;
  const shiftValue = (getAmount) =>
    updateField(field, id, (value, channelIndex, grade) =>
      channel && channelIndex !== index ? value : value + getAmount(grade),
    );
  const addAmount = (amount) => shiftValue(() => amount);
  const setValue = (value) => shiftValue((grade) => value - readValue(grade));

  const hint = "Drag sideways, with Shift for fine. Double-click to reset.";
  const slider = createElement("button", { id, className: "strip", role: "slider", label, title: hint });
  const numberField = createNumberField({ id: `${id}-value`, label, signed: field === "offset", onCommit: setValue });
  onDrag(slider, (right) => addAmount(right * perPixel));
  slider.ondblclick = () => setValue(neutral);
  for (const control of [slider, numberField]) {
    onArrowKeys(control, (right, up) => (numberField.commit(), addAmount((right + up) * ARROW_STEP)));
  }

  const caption = createElement("span", {}, isScalar ? title : (channel ?? "All"));
  const row = createElement("div", { className: "control-row" }, caption, slider, numberField);
  row.dataset.channel = channel ?? "";
  drawCallbacks.push((grade) => {
    const value = Number(readValue(grade).toFixed(DISPLAY_DIGITS));
    slider.style.setProperty("--position", Math.min(Math.max((value - neutral) / halfRange, -1), 1));
    Object.assign(slider, {
      ariaValueNow: value,
      ariaValueMin: neutral - halfRange,
      ariaValueMax: neutral + halfRange,
    });
    numberField.show(value.toFixed(DISPLAY_DIGITS));
    row.classList.toggle("modified", value !== neutral);
  });
  return row;
}

// Returns a colour wheel, which shifts the image's colour in the direction of a drag at constant luma.
function createWheel(field) {
  const { title, halfRange, perPixel, direction } = CONTROLS[field];
  const id = `${field}-wheel`;
  const hint = "Drag toward a colour, with Shift for fine. Double-click to reset.";
  const disc = createElement("button", { id, className: "wheel", label: `${title}, colour balance`, title: hint });
  const createTintHandler = (size) => (right, up) =>
    updateField(
      field,
      id,
      (value, channelIndex) => value + direction * size * convertChromaToRgb(right, up)[channelIndex],
    );
  onDrag(disc, createTintHandler(perPixel * WHEEL_SCALE));
  onArrowKeys(disc, createTintHandler(ARROW_STEP));
  disc.ondblclick = () => updateField(field, id, (value, channelIndex, grade) => computeLuma(...grade[field]));
  drawCallbacks.push((grade) => {
    const [cb, cr] = computeChroma(...grade[field]);
    const rimChroma = direction * Math.max(halfRange * WHEEL_SCALE, Math.hypot(cb, cr));
    disc.style.setProperty("--right", cb / rimChroma);
    disc.style.setProperty("--up", cr / rimChroma);
  });
  return disc;
}

function drawGrade() {
  const grade = getSelectedGrade();
  const placeholder = session.state.source === "chain" ? "Add a grade to the chain" : "A ColorBox program has control";
  const clip = session.state.clips[grade?.clip];
  const name =
    grade && (clip?.name ?? (grade.name === "Grade" ? "" : grade.name)) + (grade.on ? "" : " (switched off)");
  getElement("grade-name").textContent = name ?? placeholder;
  getElement("grade").disabled = !grade;
  for (const drawControl of drawCallbacks) drawControl(grade ?? NEUTRAL);
  getElement("clamp").checked = grade?.clamp ?? true;
  getElement("drop-trim").hidden = !clip;
  const values = clip && getValues(grade);
  getElement("drop-trim").disabled = !clip || !(hasChanges(clip.source, values) || hasChanges(clip.trim, clip.source));
  // A recalled look has the values that it was kept with, and the clip may have been trimmed since.
  const acknowledged =
    clip && session.state.chain.layers.find(({ id, clip }) => id === grade.id && clip === grade.clip);
  getElement("use-trim").hidden =
    !acknowledged || !hasChanges({ ...clip.source, ...clip.trim }, getValues(acknowledged));
}

for (const field of ["slope", "offset", "power"]) {
  const { title } = CONTROLS[field];
  const rows = [undefined, ...CHANNELS].map((channel) => createStrip(field, channel));
  getElement("controls").append(
    createElement("div", { role: "group", label: title }, createElement("h3", {}, title), createWheel(field), ...rows),
  );
}
getElement("grade-name").after(createStrip("saturation"));

const runWithGrade = (action) => runWhenChainKnown(() => getSelectedGrade() && action(getSelectedGrade()));
const assignToGrade = (values) =>
  runWithGrade((grade) => editChain(() => Object.assign(grade, structuredClone(values))));
getElement("clamp").onchange = ({ target }) => assignToGrade({ clamp: target.checked });
getElement("reset").onclick = () => assignToGrade(NEUTRAL);
getElement("drop-trim").onclick = () =>
  runWithGrade(({ id, clip }) => clip && performOperations({ op: "drop_trim", layer: id, clip }));
getElement("use-trim").onclick = () =>
  runWithGrade(({ id, file, entry }) => file && performOperations({ op: "select_clip", layer: id, file, entry }));
onChange(drawGrade);
