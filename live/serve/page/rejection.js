// The figures and the cause of a rejected look. The buttons between them belong to status.js.

import { getElement, setText } from "./dom.js";

// Formats an error in codes without an exponent. It rounds up, so that a bound remains a bound.
export function formatCodes(codes) {
  const digits = codes < 10 ? 2 : 1;
  const rounded = Math.ceil(Number((codes * 10 ** digits).toPrecision(12))) / 10 ** digits;
  return `${rounded.toLocaleString("en", { minimumFractionDigits: digits })} codes`;
}

// Formats a ΔE ITP, rounded up as well.
export const formatDeltaE = (deltaE) => formatCodes(deltaE).replace("codes", "ΔE");

function describeFigures({ bound, sampled, reason, display, max_delta_e, max_delta_e_itp }) {
  const limit = max_delta_e ? `, and --max-delta-e allows ${max_delta_e}` : "";
  const advice = !max_delta_e && max_delta_e_itp <= 1 ? ". Serving with --max-delta-e 1 would accept it" : "";
  const visible = display ? ` The visible error is sampled on ${display}${limit}${advice}.` : "";
  const method = sampled ? "The worst error is sampled, so a pixel may be further off" : "The worst error is proved";
  return `${method}. It is over the bound of ${bound.toLocaleString("en")}, because ${reason}.${visible}`;
}

// `rejection` is one from the server's state, or a falsy value. `cause` is shown if it has no figures.
export function drawRejection(rejection, cause) {
  const figures = rejection?.figures;
  getElement("rejection-figures").hidden = getElement("rejection-details").hidden = !figures;
  setText("alert-cause", !figures && cause);
  if (!figures) return;
  getElement("rejection-typical").parentElement.hidden = figures.typical_error === null;
  setText("rejection-typical", figures.typical_error !== null && formatCodes(figures.typical_error));
  setText("rejection-worst", formatCodes(figures.max_error));
  getElement("rejection-visible").parentElement.hidden = !figures.display;
  setText("rejection-visible", figures.display && formatDeltaE(figures.max_delta_e_itp));
  setText("rejection-reason", describeFigures(figures));
}

// On a small screen the panel covers the bottom of the page, which must be able to scroll clear of it.
new ResizeObserver(([{ target }]) => {
  document.documentElement.style.setProperty("--alert-height", `${target.offsetHeight}px`);
}).observe(getElement("alert"));
