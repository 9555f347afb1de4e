// Starts the page, and handles its keyboard shortcuts.

import "./status.js";
import "./grade.js";
import "./chain.js";
import "./looks.js";
import "./presets.js";
import "./exports.js";
import "./token.js";
import { getElement } from "./dom.js";
import { connectEvents, session, undoEdit } from "./session.js";
import { setView } from "./viewer.js";

const VIEW_KEYS = { o: "output", s: "split", i: "input", e: "error" };

// Only text fields receive the shortcut letters. In a menu, a letter would select an item and change the look.
addEventListener("keydown", (event) => {
  const { target, ctrlKey, metaKey } = event;
  const key = event.key?.toLowerCase();
  if (key === "escape") target.blur();
  if (!session.state || event.altKey || target.matches("[type=text], [type=password]")) return;
  if (ctrlKey || metaKey) {
    if (key !== "z" || event.shiftKey || target.isTyping || session.state.source !== "chain") return;
    undoEdit();
  } else if (key === "b") {
    if (!event.repeat) getElement("bypass").click();
  } else if (key in VIEW_KEYS && !(key === "e" && target.isTyping)) setView(VIEW_KEYS[key]);
  else return;
  event.preventDefault();
});

// A token in the address has become a cookie by now, and should not stay on the screen.
if (location.search) history.replaceState(null, "", location.href.split("?")[0]);
connectEvents();
