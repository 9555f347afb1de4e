// The list of layers, and the controls that add to it.

import { getMenuChoices, summarizeAcesLayer } from "./aces.js";
import { createElement, getElement, setPressed, updateList } from "./dom.js";
import { NEUTRAL, getSelectedGrade } from "./grade.js";
import {
  canUndo,
  editChain,
  getCachedResponse,
  onChange,
  performOperations,
  redrawPage,
  requestChange,
  responseCache,
  session,
  setSwitches,
  undoEdit,
} from "./session.js";
import { uploadFiles } from "./upload.js";

const LAYER_TYPE = "application/x-lutloom-layer";

// Returns a file's labels, warnings and summary.
const getFileDescription = (file) =>
  (file && !file.endsWith(".dynamic") && getCachedResponse(`/api/files/${file}`)) || {};

function summarizeLayer(layer) {
  const kinds = { grade: "ASC CDL", builtin: "Built in", levels: "Range" };
  return summarizeAcesLayer(layer) || kinds[layer.kind] || getFileDescription(layer.file).summary;
}

function moveLayer(from, to, buttonName) {
  const grade = getSelectedGrade();
  editChain(({ layers }) => {
    layers.splice(to, 0, ...layers.splice(from, 1));
    session.selectedIndex = layers.indexOf(grade);
  });
  const button = getElement(`${buttonName}-${to}`);
  (button?.disabled === false ? button : getElement(`on-${to}`)).focus();
}

function removeLayer(index) {
  const grade = getSelectedGrade();
  editChain(({ layers }) => {
    layers.splice(index, 1);
    session.selectedIndex = layers.indexOf(grade);
  });
  (getElement(`on-${index}`) ?? getElement("pick-looks")).focus();
}

const pendingEntries = new Map(); // by layer id: the latest choice of clip that is not acknowledged yet

async function selectClip({ id, file }, entry) {
  const choice = { entry };
  pendingEntries.set(id, choice);
  redrawPage();
  await performOperations({ op: "select_clip", layer: id, file, entry });
  if (pendingEntries.get(id) === choice) pendingEntries.delete(id);
  redrawPage();
}

const getEntry = (layer) => pendingEntries.get(layer.id)?.entry ?? layer.entry;
const createCaption = (layer) => [
  createElement("span", {}, layer.name),
  createElement("small", {}, summarizeLayer(layer)),
];
const createWarnings = (layer) =>
  (getFileDescription(layer.file).warnings ?? []).map((text) => createElement("p", { className: "warning" }, text));

function createLayerRow(layer, index, layers) {
  const { labels = [] } = getFileDescription(layer.file);
  const createButton = (id, symbol, label, onclick, disabled) =>
    createElement(
      "button",
      { id: `${id}-${index}`, className: "bare", label, title: label, onclick, disabled },
      symbol,
    );
  const checkbox = createElement("input", {
    id: `on-${index}`,
    type: "checkbox",
    checked: layer.on,
    label: `Use ${layer.name}`,
    onchange: () => editChain((chain) => (chain.layers[index].on = checkbox.checked)),
  });
  const name = createElement(
    layer.kind === "grade" ? "button" : "div",
    { id: `name-${index}`, className: "name", title: layer.name },
    ...createCaption(layer),
  );
  if (layer.kind === "grade") name.onclick = () => ((session.selectedIndex = index), redrawPage());
  const clipMenu =
    labels.length > 1 &&
    createElement(
      "select",
      { id: `entry-${index}`, label: `The correction of ${layer.name}` },
      ...labels.map(
        (text, entry) =>
          new Option(`${entry + 1} of ${labels.length}: ${text}`, entry, false, entry === getEntry(layer)),
      ),
    );
  if (clipMenu) clipMenu.onchange = () => selectClip(layer, Number(clipMenu.value));
  const item = createElement(
    "li",
    { draggable: true },
    createElement("label", {}, checkbox),
    name,
    createButton("up", "↑", `Move ${layer.name} earlier`, () => moveLayer(index, index - 1, "up"), index === 0),
    createButton(
      "down",
      "↓",
      `Move ${layer.name} later`,
      () => moveLayer(index, index + 1, "down"),
      index === layers.length - 1,
    ),
    createButton("remove", "✕", `Remove ${layer.name}`, () => removeLayer(index)),
    clipMenu,
    ...createWarnings(layer),
  );
  item.classList.toggle("off", !layer.on);
  item.classList.toggle("selected", layer === getSelectedGrade());
  item.ondragstart = ({ dataTransfer }) => dataTransfer.setData(LAYER_TYPE, index);
  item.ondragover = (event) => {
    if (!event.dataTransfer.types.includes(LAYER_TYPE)) return;
    event.preventDefault();
    item.classList.add("over");
  };
  item.ondragleave = () => item.classList.remove("over");
  item.ondrop = ({ dataTransfer }) => {
    item.classList.remove("over");
    if (dataTransfer.types.includes(LAYER_TYPE)) moveLayer(Number(dataTransfer.getData(LAYER_TYPE)), index);
  };
  return item;
}

const createStageRow = (layer) =>
  createElement(
    "li",
    {},
    createElement("div", { className: "name" }, ...createCaption(layer)),
    ...createWarnings(layer),
  );

function drawChain() {
  const { source, colorbox, builtins } = session.state;
  const isPageChain = source === "chain";
  const { layers } = isPageChain ? session.chain : colorbox;
  const key = layers.map((layer) => [
    summarizeLayer(layer),
    layer.id,
    layer.file,
    layer.name,
    layer.on,
    getEntry(layer),
    layer === getSelectedGrade(),
    getFileDescription(layer.file),
  ]);
  const emptyText = isPageChain ? "The chain is empty." : "A ColorBox program has control, and has no stage on.";
  updateList(getElement("layers"), [isPageChain, key], () =>
    layers.length
      ? layers.map(isPageChain ? createLayerRow : createStageRow)
      : [createElement("li", { className: "empty" }, emptyText)],
  );
  updateList(getElement("addition"), builtins, () => [
    new Option("A grade", "+"),
    ...builtins.map((name) => new Option(name, name)),
  ]);
  getElement("sources").hidden = isPageChain && !colorbox.layers.length;
  for (const button of getElement("sources").children) setPressed(button, button.dataset.source === source);
  getElement("undo").disabled = !canUndo();
  getElement("undo").hidden = !isPageChain;
}

async function uploadToChain(files) {
  await uploadFiles(files, async (name, body) => {
    getElement("pick-looks").textContent = `Reading ${name}…`;
    const reply = await requestChange("POST", `/api/files?${new URLSearchParams({ name })}`, body);
    if (reply?.chain.layers[reply.place]?.kind === "grade") session.selectedIndex = reply.place;
    responseCache.delete(`/api/files/${reply?.chain.layers[reply.place]?.file}`); // it may have been missing before
    redrawPage();
    return reply;
  });
  getElement("pick-looks").textContent = uploadButtonText;
}

const uploadButtonText = getElement("pick-looks").textContent;
for (const [button, input] of [
  ["pick-looks", "files"],
  ["pick-image", "image-file"],
]) {
  getElement(button).onclick = () => getElement(input).click();
  getElement(input).onchange = ({ target }) => {
    uploadToChain([...target.files]);
    target.value = "";
  };
}
addEventListener("dragover", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  getElement("dropping").hidden = false;
});
addEventListener("dragleave", (event) => (getElement("dropping").hidden ||= !event.relatedTarget));
addEventListener("drop", (event) => {
  event.preventDefault();
  getElement("dropping").hidden = true;
  uploadToChain([...event.dataTransfer.files]);
});

getElement("add").onclick = () => {
  const name = getElement("addition").value;
  editChain(({ layers }) => {
    if (name !== "+") return layers.push({ kind: "builtin", name, look: name, on: true });
    const count = layers.filter((layer) => layer.kind === "grade").length;
    session.selectedIndex = layers.findLastIndex((layer) => layer.kind === "grade" || getMenuChoices(layer).camera) + 1;
    const grade = {
      kind: "grade",
      name: count ? `Grade ${count + 1}` : "Grade",
      on: true,
      clamp: !layers.some(summarizeAcesLayer),
      entry: 0,
    };
    layers.splice(session.selectedIndex, 0, { ...grade, ...structuredClone(NEUTRAL) });
  });
};
for (const button of getElement("sources").children) {
  button.onclick = () => setSwitches({ source: button.dataset.source });
}
getElement("undo").onclick = undoEdit;
onChange(drawChain);
