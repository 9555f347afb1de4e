// A numeric field. Typing replaces its value, Enter or leaving it applies the text, and Escape reverts.

import { createElement, showError } from "./dom.js";

const DECIMAL = /^[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i;
const CARET_KEYS = ["ArrowLeft", "ArrowRight", "Home", "End"];

// Returns NaN unless `text` is one number. A comma is a decimal separator, since no control reaches 1,000.
function parseNumber(text) {
  const normalized = text.normalize("NFKC").replace("−", "-").trim();
  return DECIMAL.test(normalized) ? Number(normalized.replace(",", ".")) : NaN;
}

// Returns an input with the methods `show(text)` and `commit()`. Its `typing` is true while it holds unapplied text.
// `<input type="number">` is not used, because it silently drops a comma: "1,2" becomes 12.
export function createNumberField({ id, label, signed, onCommit }) {
  // The decimal keypad of a phone has no minus sign.
  const inputMode = signed ? "text" : "decimal";
  const field = createElement("input", {
    id,
    className: "number",
    label: `${label}, value`,
    inputMode,
    autocomplete: "off",
  });
  let appliedText = ""; // the text of the value in effect
  let caretMoved = false;

  function revertText() {
    field.isTyping = caretMoved = false;
    field.value = appliedText;
    if (document.activeElement === field) field.select();
  }

  field.show = (text) => {
    appliedText = text;
    if (!field.isTyping && field.value !== text) revertText();
  };
  field.commit = () => {
    const { isTyping, value: text } = field;
    field.isTyping = false;
    if (isTyping && text.trim()) {
      const value = parseNumber(text);
      if (Number.isFinite(value)) onCommit(value);
      else
        showError(new Error(`${label}: “${text}” is not a number, so the value is unchanged. Type one such as 1.2.`));
    }
    revertText();
  };
  field.onfocus = () => field.select();
  field.onclick = () => field.isTyping || field.selectionStart !== field.selectionEnd || field.select();
  field.onbeforeinput = ({ inputType }) => {
    const hasSelection = field.selectionStart !== field.selectionEnd;
    if (inputType.startsWith("insertText") && !(field.isTyping || caretMoved || hasSelection)) field.select();
  };
  field.oninput = () => (field.isTyping = true);
  field.onblur = field.commit;
  field.onkeydown = ({ key }) => {
    if (key === "Enter") field.commit();
    if (key === "Escape") revertText();
    caretMoved ||= CARET_KEYS.includes(key);
  };
  return field;
}
