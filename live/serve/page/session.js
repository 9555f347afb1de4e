// Holds the server's state, and queues this page's edits until the server acknowledges them.

import { showError } from "./dom.js";
import { applyOperation, createId, diffLayers } from "./operations.js";

const SWITCH_TIMEOUT_MS = 4000; // a switch that is not acknowledged by then is reported as failed
const EDIT_TIMEOUT_MS = 10_000; // an edit that is not answered by then is sent again
const RETRY_MS = 1000;
const CLIENT_ID = createId();

// `chain` is `state.chain` with the unacknowledged edits applied. `selectedIndex` is that of a layer.
export const session = { state: null, chain: null, selectedIndex: 0, online: false, needsToken: false, undoCount: 0 };
export const responseCache = new Map(); // by path; see `getCachedResponse`

const listeners = [];
const queue = []; // unacknowledged requests; only the first has been sent
const deferredActions = [];
let queueDrained = null;
let isChainUnknown = false; // while a request whose effect cannot be predicted is in flight
let sequence = 0;

export const onChange = (listener) => listeners.push(listener);
export const isBusy = () => Boolean(queueDrained) || isChainUnknown || session.state.busy;
export const canUndo = () => session.undoCount > 0 || queue.length > 0;

export function redrawPage() {
  if (session.state) listeners.forEach((listener) => listener());
}

// Throws an Error whose `status` is that of the reply, or undefined if there was none.
export async function sendRequest(method, path, body, signal) {
  const isJson = body !== undefined && !(body instanceof Blob);
  const response = await fetch(new URL(path, location.origin), {
    method,
    signal,
    headers: { "Lutloom-Client": CLIENT_ID },
    body: isJson ? JSON.stringify(body) : body,
  }).catch(() => {
    throw new Error("The server does not respond.");
  });
  if (!response.ok) throw Object.assign(new Error((await response.text()).trim()), { status: response.status });
  return response;
}

// Returns the JSON at `path`, which must be constant. Until it arrives, returns undefined; its arrival redraws the page.
export function getCachedResponse(path) {
  if (!responseCache.has(path)) {
    responseCache.set(path, undefined);
    sendRequest("GET", path)
      .then((response) => response.json())
      .catch((error) => ({ warnings: [error.message] }))
      .then((body) => responseCache.set(path, body))
      .then(redrawPage);
  }
  return responseCache.get(path);
}

function rebuildChain() {
  const selectedId = session.chain?.layers[session.selectedIndex]?.id;
  session.chain = structuredClone(session.state.chain);
  const { layers } = session.chain;
  for (const operation of queue.flatMap((entry) => entry.operations ?? [])) applyOperation(layers, operation);
  const index = layers.findIndex(({ id }) => id === selectedId);
  if (index >= 0) session.selectedIndex = index;
  redrawPage();
}

// Returns the state of snapshot.py under the names that the page uses.
function decodeState({ refusal, last_refused, lost, unsaved, shown, picture, stored_picture, ...rest }) {
  return {
    ...rest,
    rejection: refusal,
    colorboxRejection: last_refused,
    linkError: lost,
    saveError: unsaved,
    activeLook: shown,
    image: picture,
    storedImage: stored_picture,
  };
}

// A reply can be older than an event of the same revision, so only an event replaces an equal one.
function receiveState(state, isEvent) {
  const isRestart = state.instance !== session.state?.instance;
  if (isRestart || state.revision > session.state.revision || (isEvent && state.revision === session.state.revision)) {
    session.state = decodeState(state);
  }
  session.undoCount = state.undo_count ?? (isRestart ? 0 : session.undoCount);
  rebuildChain();
}

// Runs `action` now or, if the chain is about to change unpredictably, once the result is known.
// A control that is turned just after a change of clip thus starts from the new clip's values.
export function runWhenChainKnown(action) {
  if (isChainUnknown) deferredActions.push(action);
  else action();
}

// Runs the asynchronous `task` in its turn, and defers later actions until it has finished.
export function runExclusively(task) {
  return new Promise((resolve) =>
    runWhenChainKnown(async () => {
      isChainUnknown = true;
      await task();
      isChainUnknown = false;
      resolve();
      while (!isChainUnknown && deferredActions.length) deferredActions.shift()();
      redrawPage();
    }),
  );
}

// Sends a request that is not an edit, once all queued edits are acknowledged.
export async function sendAfterEdits(method, path, body) {
  await new Promise(runWhenChainKnown);
  await queueDrained;
  return sendRequest(method, path, body);
}

// Applies the state in `response` and returns the reply. On failure, shows the error and returns null.
async function receiveReply(response) {
  try {
    const reply = await (await response).json();
    receiveState(reply, false);
    return reply;
  } catch (error) {
    showError(error);
    return null;
  }
}

export const requestChange = (method, path, body) => receiveReply(sendAfterEdits(method, path, body));
export const setSwitches = (switches) => requestChange("PUT", "/api/switches", switches);
// The bypass does not wait for queued edits.
export const setBypass = (bypass) =>
  receiveReply(sendRequest("PUT", "/api/switches", { bypass }, AbortSignal.timeout(SWITCH_TIMEOUT_MS)));
export const recallLook = (name) =>
  runExclusively(() =>
    receiveReply(Promise.resolve(queueDrained).then(() => sendRequest("POST", "/api/looks/recall", { name }))),
  );
export const undoEdit = () => runExclusively(() => enqueue({ path: "/api/undo" }));
// Sends operations whose effect only the server knows.
export const performOperations = (...operations) => runExclusively(() => enqueue({ path: "/api/edits", operations }));

// Calls `change` on the chain, and sends the difference. Edits of one `gesture` are undone together.
export function editChain(change, gesture) {
  const before = structuredClone(session.chain.layers);
  change(session.chain);
  const operations = diffLayers(before, session.chain.layers);
  if (!operations.length) return redrawPage();
  const [operation] = operations;
  const unsent = gesture && queue.length > 1 && queue.at(-1).gesture === gesture && queue.at(-1).operations[0];
  if (unsent && unsent.layer === operation.layer && unsent.clip === operation.clip) {
    Object.assign(unsent.values, operation.values);
    redrawPage();
  } else enqueue({ path: "/api/edits", operations, gesture });
}

function enqueue(entry) {
  queue.push({ ...entry, sequence: ++sequence });
  queueDrained ??= sendQueue();
  redrawPage();
  return queueDrained;
}

// Sends one request at a time, and repeats it until the server has either applied or rejected it.
async function sendQueue() {
  while (queue.length) {
    const { path, ...body } = queue[0];
    let reply = null;
    try {
      reply = await (await sendRequest("POST", path, body, AbortSignal.timeout(EDIT_TIMEOUT_MS))).json();
    } catch (error) {
      if (!error.status || error.status === 401) {
        await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
        continue;
      }
      if (path === "/api/undo") session.undoCount = Math.max(session.undoCount - 1, 0);
      showError(error);
    }
    queue.shift();
    if (!queue.length) queueDrained = null;
    if (reply) receiveState(reply, false);
    else rebuildChain();
  }
}

// A WebSocket does not reveal why it was rejected, so an ordinary request finds out.
async function checkToken() {
  const error = await sendRequest("HEAD", "/icon.svg", undefined, AbortSignal.timeout(SWITCH_TIMEOUT_MS)).catch(
    (error) => error,
  );
  session.needsToken = error.status === 401 && !session.online;
  redrawPage();
}

addEventListener("beforeunload", (event) => queue.length && !session.online && event.preventDefault());

export function connectEvents() {
  const HEARTBEAT_TIMEOUT_MS = 12_000; // the server sends an event every five seconds, and Wi-Fi can drop without closing the socket
  const socket = new WebSocket(`${location.origin.replace("http", "ws")}/api/events`);
  let watchdog = setTimeout(handleDisconnect, HEARTBEAT_TIMEOUT_MS);

  function handleDisconnect() {
    clearTimeout(watchdog);
    socket.onclose = socket.onmessage = null;
    socket.close();
    session.online = false;
    redrawPage();
    checkToken();
    setTimeout(connectEvents, RETRY_MS);
  }

  socket.onclose = handleDisconnect;
  socket.onmessage = ({ data }) => {
    clearTimeout(watchdog);
    watchdog = setTimeout(handleDisconnect, HEARTBEAT_TIMEOUT_MS);
    if (!session.online) responseCache.clear(); // some may be failures
    Object.assign(session, { online: true, needsToken: false });
    receiveState(JSON.parse(data), true);
  };
}
