// The presets in the box's flash.

import { createElement, getElement, setText, updateList } from "./dom.js";
import { onChange, requestChange, session } from "./session.js";

const findPreset = (number) => session.state.presets.list.find((preset) => preset.number === number);
let isNumberChosen = false; // until it is, the menu follows the lowest free number

function createPresetRow({ number, name, problem, selected }) {
  const button = createElement(
    "button",
    { id: `select-preset-${number}`, className: "name", title: `Show ${name}`, disabled: Boolean(problem) },
    createElement("span", {}, `${number} · ${name || "No name"}`),
    selected && !problem && createElement("small", {}, "Shown at power-up"),
  );
  const eraseButton = createElement(
    "button",
    { id: `erase-preset-${number}`, className: "bare", label: `Erase preset ${number}` },
    "✕",
  );
  button.onclick = () => requestChange("POST", "/api/presets/select", { number });
  eraseButton.onclick = () =>
    confirm(`Erase preset ${number}, “${name}”?`) && requestChange("DELETE", "/api/presets", { number });
  const isActive = session.state.presets.active?.number === number;
  const warning = problem && createElement("p", { className: "warning" }, `The box ignores it: ${problem}.`);
  return createElement("li", { className: isActive ? "selected" : "" }, button, eraseButton, warning);
}

getElement("preset-number").onchange = () => (isNumberChosen = true);
getElement("end-preset").onclick = () => requestChange("POST", "/api/presets/end");
getElement("store-preset").onsubmit = async (event) => {
  event.preventDefault();
  const number = Number(getElement("preset-number").value);
  const oldPreset = findPreset(number);
  if (oldPreset && !confirm(`Replace preset ${number}, “${oldPreset.name}”?`)) return;
  document.activeElement.blur(); // so that the keyboard shortcuts work again
  isNumberChosen = false;
  const name = getElement("preset-name").value;
  if (await requestChange("POST", "/api/presets", { number, name })) getElement("preset-name").value = "";
};

onChange(() => {
  const { presets, activeLook } = session.state;
  getElement("box-presets").hidden = !presets;
  if (!presets) return;
  const menu = getElement("preset-number");
  const numbers = Array.from({ length: presets.max_number }, (_, index) => index + 1);
  updateList(menu, numbers, () => numbers.map((number) => createElement("option", {}, String(number))));
  if (!isNumberChosen && document.activeElement !== menu) menu.value = numbers.find((x) => !findPreset(x)) ?? 1;
  getElement("preset-name").placeholder = activeLook?.name || "Name this preset";
  getElement("store-preset").lastElementChild.disabled = Boolean(presets.activity);
  setText("preset-activity", presets.activity && `${presets.activity}…`);
  updateList(getElement("presets"), [presets.list, presets.active], () =>
    presets.list.length
      ? presets.list.map(createPresetRow)
      : [createElement("li", { className: "empty" }, "The box shows a preset with no computer.")],
  );
});
