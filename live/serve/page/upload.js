// Uploads files in order. An AMF is sent in one bundle with the files that it names; see bundles.py.

import { createElement, getElement } from "./dom.js";
import { sendRequest } from "./session.js";

const SIGNATURE = "lutloom-bundle ";
const FORMAT = 1;

// A rejected AMF that still lacks files: { file, names, attachments, prompt }. Dismissing the prompt cancels it.
let pendingAmf = null;

const getKey = (file) => file.name.normalize("NFC").toLowerCase();

async function fetchReferences(file) {
  if (!/\.(amf|xml)$/i.test(file.name)) return [];
  const response = await sendRequest("POST", "/api/references", file).catch(() => null); // the upload reports any error
  return response ? (await response.json()).names : [];
}

function createBundle(amf, attachments) {
  if (!attachments.length) return amf;
  const header = { format: FORMAT, name: amf.name, sizes: attachments.map((file) => [file.name, file.size]) };
  return new Blob([SIGNATURE, JSON.stringify(header), "\n", ...attachments, amf]);
}

// Adds a file chooser to the latest error message, and returns that message.
function promptForFiles() {
  const prompt = getElement("messages").lastChild;
  const onclick = () => getElement("files").click();
  prompt.lastChild.before(createElement("button", { id: "pick-attachments", onclick }, "Choose…"));
  return prompt;
}

// Calls `send(name, body)` for each upload. It resolves to a falsy value once it has shown an error.
export async function uploadFiles(files, send) {
  const jobs = [];
  for (const file of files) jobs.push({ file, names: await fetchReferences(file), attachments: [] });
  if (pendingAmf?.prompt.isConnected && files.some((file) => pendingAmf.names.includes(getKey(file)))) {
    pendingAmf.prompt.remove();
    if (!files.some((file) => file.name === pendingAmf.file.name)) jobs.unshift(pendingAmf);
  }
  const referenced = new Set(jobs.flatMap(({ names }) => names));
  for (const { file, names, attachments: earlier } of jobs) {
    if (!names.length && referenced.has(getKey(file))) continue; // it travels in a bundle
    const available = new Map([...earlier, ...files].map((other) => [getKey(other), other]));
    const attachments = names.map((name) => available.get(name)).filter(Boolean);
    const accepted = await send(file.name, createBundle(file, attachments));
    if (!accepted && names.length) {
      pendingAmf?.prompt.remove();
      pendingAmf = { file, names, attachments, prompt: promptForFiles() };
    }
  }
}
