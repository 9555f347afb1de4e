// The ACES menus. They show and set two layers: camera to ACEScct, and ACEScct to display.

import { getElement, setText, showError, updateList } from "./dom.js";
import { getSelectedGrade } from "./grade.js";
import { editChain, getCachedResponse, onChange, session } from "./session.js";

const WORKING_SPACE = "ACEScct";
const LINEAR_SPACE = "ACES2065-1";
const DEFAULT_DISPLAY = "Rec.1886 Rec.709 - Display";
const MENUS = ["config", "camera", "display", "view"];
const AMF_PARTS = [, "camera", "looks", "grade", "looks", "view"]; // by a layer's entry

const getAmfPart = (layer) => layer.file?.endsWith(".amf") && AMF_PARTS[layer.entry];
const shortenName = (name) => name.replace(/ - Display$/, "");
const getConfigs = () => getCachedResponse("/api/aces")?.configs ?? [];
// A chain may name a config that the menu lacks. The newest config is then used instead.
const findConfig = (name) => getConfigs().find(({ config }) => config === name) ?? getConfigs()[0] ?? {};
let preferredConfig; // the config that was last selected, which applies if no layer names one

// Returns the names of an AMF's camera, display and view, or undefined until they have arrived.
const getAmfNames = (layer) => getCachedResponse(`/api/files/${layer.file}`)?.aces;

// The suffix distinguishes an AMF's own transform from the menu's item of the same name.
function getAmfLabel(layer, menu) {
  const names = getAmfNames(layer);
  return names ? `${names[menu] ?? LINEAR_SPACE} (AMF)` : layer.name;
}

// Returns the menu values that `layer` implies, or an empty object if it is neither a camera nor a view.
export function getMenuChoices(layer) {
  if (getAmfPart(layer) === "camera") return { camera: getAmfLabel(layer, "camera") };
  if (getAmfPart(layer) === "view") return { display: getAmfLabel(layer, "display"), view: getAmfLabel(layer, "view") };
  const [, config, route = ""] = layer.look?.match(/^ocio:\/\/(.*?)#(.*)/) ?? [];
  const [from, ...rest] = route.split(" -> ");
  if (rest.at(-1) === WORKING_SPACE) return { config, camera: from };
  return from === WORKING_SPACE && rest.length > 1 ? { config, display: rest.at(-2), view: rest.at(-1) } : {};
}

// Returns the menus' defaults, which follow the box's fixed view if it has one.
const getDefaultChoices = () => ({ display: DEFAULT_DISPLAY, ...getMenuChoices({ look: session.state.box.fixed }) });

function getCurrentChoices() {
  const config = preferredConfig ?? findConfig(getDefaultChoices().config).config;
  return Object.assign({ config, camera: "", display: "", view: "" }, ...session.chain.layers.map(getMenuChoices));
}

// Replaces or removes the layer that sets `menu`. A new one is inserted at `defaultIndex`.
function setMenuLayer(layers, menu, defaultIndex, name, look) {
  const index = layers.findIndex((layer) => getMenuChoices(layer)[menu]);
  const layer = name ? [{ kind: "builtin", name, look, on: true }] : [];
  layers.splice(index < 0 ? defaultIndex : index, index < 0 ? 0 : 1, ...layer);
}

function applyMenuChoice(menu, value) {
  const previous = getCurrentChoices();
  const isFirstChoice = !previous.camera && !previous.display;
  let { camera, display, view } = { ...previous, [menu]: value };
  const { config, title, cameras, displays } = findConfig(menu === "config" ? value : previous.config);
  // A camera alone would show flat ACEScct, unless a LUT follows it.
  if (isFirstChoice && camera && session.chain.layers.every((layer) => layer.kind === "grade"))
    ({ display, view } = getDefaultChoices());
  const [setsCamera, setsView] = [menu === "camera" || menu === "config", menu !== "camera" || !previous.display];
  const missingName =
    (setsCamera && !cameras.includes(camera) && camera) || (setsView && !displays[display] && display);
  if (missingName) return (drawMenus(), showError(new Error(`${title} has no ${missingName}. Choose another first.`)));
  if (menu === "display" || !displays[display]?.includes(view)) view = displays[display]?.[0];
  preferredConfig = config;
  const grade = getSelectedGrade();
  editChain(({ layers }) => {
    const route = (...names) => `ocio://${config}#${names.join(" -> ")}`;
    if (setsCamera) setMenuLayer(layers, "camera", 0, camera, route(camera, WORKING_SPACE));
    if (setsView) setMenuLayer(layers, "view", layers.length, display && view, route(WORKING_SPACE, display, view));
    if (isFirstChoice && (camera || display)) {
      for (const layer of layers) if (layer.kind === "grade") layer.clamp = false; // ACEScct values exceed 0..1
    }
    session.selectedIndex = layers.indexOf(grade);
  });
}

// Returns the last enabled layer of an AMF in `layers`, if no enabled layer leads to a display.
function findAmfWithoutDisplay(layers) {
  const enabled = layers.filter((layer) => layer.on);
  // A stored chain can hold the view layer of an AMF that has no output transform. It gives linear light.
  const isLinear = (layer) => getAmfPart(layer) && getAmfNames(layer) && !getAmfNames(layer).display;
  if (session.state.source !== "chain" || enabled.some((layer) => getMenuChoices(layer).display && !isLinear(layer)))
    return;
  return enabled.findLast((layer) => getAmfPart(layer) && isLinear(layer));
}

// A LUT after the AMF may be the user's own conversion for the display.
function findOutputLut(layers) {
  const isLut = (layer) => layer.on && layer.kind === "file" && !getAmfPart(layer);
  return layers.slice(layers.indexOf(findAmfWithoutDisplay(layers))).findLast(isLut);
}

export const needsDisplay = () =>
  Boolean(findAmfWithoutDisplay(session.chain.layers)) && !findOutputLut(session.chain.layers);

function drawDisplayPrompt(displays) {
  const { layers } = session.chain;
  const isMissing = Boolean(findAmfWithoutDisplay(layers));
  const lut = isMissing && findOutputLut(layers);
  const menu = getElement("display-prompt-menu");
  getElement("display-prompt").hidden = !needsDisplay();
  setText("display-prompt-text", "The AMF has no output transform, so the image is not yet fit for a display.");
  updateList(menu, displays, () =>
    [["", "Choose a display…"], ...displays].map(([value, text]) => new Option(text, value)),
  );
  if (!needsDisplay()) menu.value = "";

  const { activeLook, accepted } = session.state;
  const { display, view } = Object.assign({}, ...accepted.layers.filter((layer) => layer.on).map(getMenuChoices));
  const displayName =
    display && [...new Set([shortenName(display), view].map((name) => name.replace(/ \(AMF\)$/, "")))].join(", ");
  const lutNote = lut && `none in the AMF, so ${lut.name} must convert ${WORKING_SPACE} for it`;
  setText(
    "active-display",
    activeLook?.mode === "look" && !needsDisplay() && (displayName || lutNote) && `Display: ${displayName || lutNote}`,
    displayName ? "" : "caution",
  );
}

// Returns a short description of `layer` if it is a camera, a view or an AMF's looks.
export function summarizeAcesLayer(layer) {
  if (getAmfPart(layer) === "looks") return `${WORKING_SPACE} to ${WORKING_SPACE}`;
  const { camera, display } = getMenuChoices(layer);
  return (
    (camera && `Camera to ${WORKING_SPACE}`) ||
    (display && `${WORKING_SPACE} to ${getAmfPart(layer) ? "its display" : shortenName(display)}`)
  );
}

function drawMenus() {
  const choices = getCurrentChoices();
  const { cameras = [], displays = {} } = findConfig(choices.config);
  const toOptions = (names) => names.map((name) => [name, shortenName(name)]);
  const optionsByMenu = {
    config: getConfigs().map(({ config, title }) => [config, title]),
    camera: [["", choices.display ? `None: ${WORKING_SPACE} in` : "None"], ...toOptions(cameras)],
    display: [["", "None"], ...toOptions(Object.keys(displays))],
    view: choices.display ? toOptions(displays[choices.display] ?? []) : [["", "None"]],
  };
  for (const menu of MENUS) {
    const [select, options] = [getElement(`aces-${menu}`), optionsByMenu[menu]];
    if (choices[menu] && !options.some(([value]) => value === choices[menu]))
      options.push([choices[menu], choices[menu]]);
    updateList(select, options, () => options.map(([value, text]) => new Option(text, value)));
    if (select.value !== choices[menu]) select.value = choices[menu];
    select.disabled = session.state.source !== "chain" || options.length < 2;
  }
  drawDisplayPrompt(toOptions(Object.keys(displays)));
}

for (const menu of MENUS) getElement(`aces-${menu}`).onchange = ({ target }) => applyMenuChoice(menu, target.value);
getElement("display-prompt-menu").onchange = ({ target }) => applyMenuChoice("display", target.value);
onChange(drawMenus);
