// The looks that are kept in the store.

import { createElement, getElement, setText, updateList } from "./dom.js";
import { onChange, recallLook, requestChange, session } from "./session.js";

function createLookRow({ name, layers, current }, index) {
  const button = createElement(
    "button",
    { id: `recall-${index}`, className: "name", title: `Recall ${name}` },
    createElement("span", {}, name),
    createElement("small", {}, `${layers} layer${layers === 1 ? "" : "s"}`),
  );
  const deleteButton = createElement(
    "button",
    { id: `delete-${index}`, className: "bare", label: `Delete ${name}` },
    "✕",
  );
  button.onclick = () => recallLook(name);
  deleteButton.onclick = () => confirm(`Delete the look “${name}”?`) && requestChange("DELETE", "/api/looks", { name });
  const isSelected = current && session.state.source === "chain";
  return createElement("li", { className: isSelected ? "selected" : "" }, button, deleteButton);
}

getElement("keep").onsubmit = async (event) => {
  event.preventDefault();
  const name = getElement("look-name").value.trim().replace(/\s+/g, " ").normalize("NFC");
  const isDuplicate = session.state.looks.some((look) => look.name === name);
  if (isDuplicate && !confirm(`Replace the look “${name}”?`)) return;
  getElement("look-name").blur(); // so that the keyboard shortcuts work again
  if (await requestChange("POST", "/api/looks", { name })) getElement("look-name").value = "";
};

onChange(() => {
  const { looks, source, rejection } = session.state;
  setText("keep-note", rejection && "Keep stores the active look, not the rejected one.", "caution");
  updateList(getElement("looks"), [looks, source], () =>
    looks.length
      ? looks.map(createLookRow)
      : [createElement("li", { className: "empty" }, "Kept looks survive a restart.")],
  );
});
