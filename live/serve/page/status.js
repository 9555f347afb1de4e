// Shows the active look and its error, and why the requested look is not active.

import { needsDisplay } from "./aces.js";
import { createElement, getElement, setPressed, setText } from "./dom.js";
import { drawRejection, formatDeltaE } from "./rejection.js";
import { isBusy, onChange, performOperations, session, setBypass } from "./session.js";
import { hasPreviewError } from "./viewer.js";

// An error is rounded up, so that the figure shown is still a bound.
const formatRoundedUp = (codes, digits = codes < 10 ? 2 : 1) =>
  (Math.ceil(codes * 10 ** digits) / 10 ** digits).toFixed(digits);
const formatBound = (count) => `${count?.toLocaleString("en")} code${count === 1 ? "" : "s"}`;
const spaceCommas = (text) => text.replace(/,(?=[a-z])/g, ", ");

// Returns the status lamp's text and tone.
function getLampState({ linkError, rejection, activeLook, box, presets }) {
  if (!session.online || linkError) return ["Unknown", "bad"];
  if (presets?.active && !isBusy()) return [`Preset ${presets.active.number}`, "caution"];
  if (isBusy() || !activeLook) return [box.port && !session.state.slow_fit_s ? "Sending" : "Fitting", ""];
  if (rejection) return ["Rejected", "bad"];
  if (activeLook.mode !== "look") return [activeLook.mode === "bypass" ? "Bypassed" : "Test patch", "caution"];
  if (activeLook.over_bound) return ["Over the bound", "caution"];
  if (needsDisplay()) return ["No display", "caution"];
  if (hasPreviewError()) return ["No preview", "caution"];
  return ["Up to date", "good"];
}

// Returns the alert's title, its cause and the text to overlay on the image, or an empty array.
function getAlert({ linkError, rejection, colorboxRejection, activeLook }) {
  if (session.needsToken) {
    return [
      "The server's token has changed",
      "The box keeps its look, and your edits are sent once you are connected.",
      "No server",
    ];
  }
  if (!session.online) {
    return ["The server does not respond", "The box keeps its look. Trying again.", "No server"];
  }
  if (linkError) {
    return ["The box's state is unknown", `${linkError}\nTrying again.`, "No box: the last look sent"];
  }
  if (rejection && activeLook?.mode === "bypass") {
    return ["Rejected: the image passes unchanged", spaceCommas(rejection.cause), "Rejected: no look is active"];
  }
  if (rejection) {
    return [
      "Rejected: the previous look stays active",
      spaceCommas(rejection.cause),
      "Rejected: this is the previous look",
    ];
  }
  if (colorboxRejection) return ["A ColorBox change was rejected", spaceCommas(colorboxRejection.cause)];
  return [];
}

function drawActiveLook({ activeLook, presets }) {
  getElement("end-preset").hidden = !presets?.active;
  if (presets?.active) {
    setText("active-name", `Preset ${presets.active.number}: ${presets.active.name}`);
    setText("active-layers", "Your next change returns the box to the page's look.");
    for (const id of ["active-clip", "error", "error-meaning"]) getElement(id).hidden = true;
    return;
  }
  if (!activeLook) return;
  const name = (activeLook.name || "Unnamed look") + (activeLook.edited ? ", edited" : "");
  setText("active-name", { look: name, bypass: "Bypass", patch: "Test patch" }[activeLook.mode]);
  setText("active-layers", activeLook.layers.join(" → ") || "The image passes unchanged.");
  setText("active-clip", activeLook.clips.length > 0 && `Clip: ${activeLook.clips.join(", ")}`);
  getElement("error").hidden = activeLook.pending;
  if (activeLook.pending)
    return setText(
      "error-meaning",
      "The preview shows the exact look. Its error is known once it is fitted to the box.",
    );
  setText("error-figure", `${activeLook.sampled ? "" : "≤ "}${formatRoundedUp(activeLook.error)} codes`);
  setText("error-kind", activeLook.sampled ? "sampled" : "proved", activeLook.sampled ? "caution" : "good");
  const meaning = activeLook.sampled
    ? "The worst error that a search found; a pixel may be further off"
    : "No pixel is further than this from the exact look";
  const typicalDeltaE = activeLook.typical_delta_e_itp === null ? "" : `, ${formatDeltaE(activeLook.typical_delta_e_itp)}`;
  setText(
    "error-typical",
    activeLook.typical_error !== null && `Typically ${formatRoundedUp(activeLook.typical_error)} codes${typicalDeltaE}`,
  );
  const deltaE = activeLook.max_delta_e_itp;
  setText("error-visible", deltaE > 0 && `${formatDeltaE(deltaE)} at worst on ${activeLook.display}`);
  setText("error-meaning", `${[meaning, ...activeLook.notes].join("; ")}.`);
}

function drawProgress({ slow_fit_s, activeLook }) {
  getElement("progress").hidden = !(session.online && slow_fit_s);
  setText("progress-text", `Fitting the look to the box: ${slow_fit_s} s`);
  getElement("cancel-fit").hidden = !activeLook || activeLook.pending;
}

function drawStatus() {
  const state = session.state;
  const { box, rejection, colorboxRejection } = state;
  const boxLabel = box.port ? `Box on ${box.port}` : "Model: no box is connected";
  getElement("box").replaceChildren(createElement("b", {}, boxLabel), spaceCommas(box.shape));
  getElement("box").title = spaceCommas(box.shape);
  setText("fixed", box.fixed && `Fixed in the box: ${box.fixed.replace(/^ocio:.*?#/, "").replaceAll("->", "→")}`);
  const input = session.online && state.input;
  setText("input", input && `Input: ${input.text}`, input?.shown ? "good" : "caution");
  setPressed(getElement("bypass"), state.bypass);
  setText("lamp", ...getLampState(state));
  drawActiveLook(state);
  drawProgress(state);

  const [title, cause, stamp] = getAlert(state);
  const isStateKnown = session.online && !state.linkError;
  const accepts = isStateKnown && (rejection || colorboxRejection)?.accepts;
  getElement("alert").hidden = !title;
  setText("alert-title", title);
  drawRejection(isStateKnown && (rejection || colorboxRejection), cause);
  setText("accept", accepts && `Accept ${formatBound(accepts)}`);
  const anyGradeBound = isStateKnown && state.source === "chain" && rejection?.accepts_any_grade;
  setText("accept-any-grade", anyGradeBound && "Accept this approximation at any grade");
  getElement("revert").hidden = !(isStateKnown && rejection && state.activeLook?.mode === "look");
  const command = (rejection || state.activeLook)?.fixed_command;
  getElement("exact").hidden = !command;
  setText("exact-command", command);
  setText(
    "stamp",
    stamp ||
      (state.presets?.active && "The box shows a preset, not this look") ||
      (state.activeLook?.pending && "Stored look: not fitted yet") ||
      (state.activeLook?.mode === "bypass" && "Bypass") ||
      (state.activeLook?.over_bound && "Over the accepted error"),
    stamp ? "bad" : "caution",
  );
  setText("save-error", state.saveError && `Changes will not survive a restart: ${state.saveError}`);

  const bound = state.source === "chain" ? session.chain.max_error : state.colorbox.max_error;
  getElement("bound").hidden = !bound;
  const isAnyGrade = state.source === "chain" && session.chain.any_grade;
  setText(
    "bound-text",
    isAnyGrade ? `Accepting any grade, and ${formatBound(bound)} without one` : `Accepting up to ${formatBound(bound)}`,
  );
  setText("over-bound", state.activeLook?.over_bound && "This grade takes the error over what was accepted.");
  setText("reset-bound", `Back to ${formatBound(state.max_error)}`);
}

const setBound = (max_error, source, any_grade = false) =>
  performOperations({ op: "set_bound", source, max_error, any_grade });

getElement("accept").onclick = () => {
  const { rejection, colorboxRejection, source } = session.state;
  setBound((rejection || colorboxRejection).accepts, rejection ? source : "colorbox");
};
getElement("accept-any-grade").onclick = () => setBound(session.state.rejection.accepts_any_grade, "chain", true);
getElement("reset-bound").onclick = () => setBound(null, session.state.source);
getElement("revert").onclick = getElement("cancel-fit").onclick = () => performOperations({ op: "revert" });
getElement("bypass").onclick = () => setBypass(!session.state.bypass);
onChange(drawStatus);
