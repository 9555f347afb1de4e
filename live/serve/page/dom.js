// Builds elements. Text is inserted only as text nodes, so no name can become markup.

const MAX_MESSAGES = 3;

export const getElement = (id) => document.getElementById(id);

// `properties` are set on the element, except `label`, which becomes its accessible name.
export function createElement(tag, { label, ...properties } = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  if (label) element.setAttribute("aria-label", label);
  element.append(...children.filter(Boolean));
  return element;
}

// Sets an element's text and tone, and hides it if there is no text.
export function setText(id, text, tone = "") {
  const element = getElement(id);
  if (element.textContent !== (text || "")) element.textContent = text || "";
  element.hidden = !text;
  element.dataset.tone = tone;
}

export const setPressed = (button, pressed) => button.setAttribute("aria-pressed", pressed);

// Rebuilds a list only if `key` has changed, and keeps the focus on the control of the same id.
export function updateList(list, key, createItems) {
  if (list.key === JSON.stringify(key)) return;
  const focusedId = list.contains(document.activeElement) && document.activeElement.id;
  list.key = JSON.stringify(key);
  list.replaceChildren(...createItems());
  if (focusedId) getElement(focusedId)?.focus();
}

// Shows `error` until it is dismissed, because the operator may be away from the screen.
export function showError(error) {
  const messages = getElement("messages");
  const closeButton = createElement("button", { className: "bare", label: "Dismiss" }, "✕");
  const message = createElement("div", {}, createElement("p", { className: "grow" }, error.message), closeButton);
  closeButton.onclick = () => message.remove();
  messages.append(message);
  if (messages.children.length > MAX_MESSAGES) messages.firstChild.remove();
}
