// Downloads the exports, and shows the server's note on each one's limitations.

import { createElement, getElement, setText, showError } from "./dom.js";
import { getSelectedGrade } from "./grade.js";
import { onChange, sendAfterEdits, session } from "./session.js";

const URL_LIFETIME_MS = 60_000; // the browser has saved the file by then
const QUERIES = {
  cdl: () => ({ layer: session.chain.layers.indexOf(getSelectedGrade()) }),
  ccc: () => ({}),
  clf: () => ({}),
  cube: () => ({ size: getElement("cube-size").value }),
};

async function downloadExport(suffix) {
  setText("export-note", "Writing…");
  try {
    const response = await sendAfterEdits("GET", `/api/export.${suffix}?${new URLSearchParams(QUERIES[suffix]())}`);
    const name = decodeURIComponent(response.headers.get("Content-Disposition").split("''")[1]);
    const note = decodeURIComponent(response.headers.get("Lutloom-Note"));
    const link = createElement("a", { download: name, href: URL.createObjectURL(await response.blob()) });
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), URL_LIFETIME_MS);
    const rejectionNote = session.state.rejection && suffix !== "ccc" && "It is the rejected look, not the active one.";
    setText("export-note", [note ? `${name}: ${note}.` : `${name} is exact.`, rejectionNote].filter(Boolean).join(" "));
    getElement("export-note").scrollIntoView({ block: "nearest" });
  } catch (error) {
    setText("export-note", "");
    showError(error);
  }
}

for (const suffix in QUERIES) getElement(`export-${suffix}`).onclick = () => downloadExport(suffix);
onChange(() => {
  getElement("export-cdl").disabled = !getSelectedGrade();
  getElement("export-ccc").disabled = !session.state.looks.length;
});
