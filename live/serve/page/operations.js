// Converts a change of the chain into the operations of operations.py, and predicts their effect.

const TRIPLES = ["slope", "offset", "power"];
const CHANNELS = ["r", "g", "b"];

// `crypto.randomUUID` is missing from a page that is served to a network without TLS.
export const createId = () =>
  Array.from(crypto.getRandomValues(new Uint32Array(2)), (word) => word.toString(16)).join("");

// Returns the ten numbers of a grade by field name, such as `slope_r`.
export function getValues(grade) {
  const triples = TRIPLES.flatMap((name) =>
    CHANNELS.map((channel, index) => [`${name}_${channel}`, grade[name][index]]),
  );
  return { ...Object.fromEntries(triples), saturation: grade.saturation };
}

// Returns those of `values` that differ from `reference`.
export const selectChanges = (values, reference) =>
  Object.fromEntries(Object.entries(values).filter(([field, value]) => value !== reference[field]));

function diffLayer(old, layer) {
  const switches = ["on", "clamp"].filter((field) => layer[field] !== old[field]);
  const operations = switches.map((field) => ({ op: "set_layer", layer: layer.id, field, value: layer[field] }));
  const values = layer.kind === "grade" ? selectChanges(getValues(layer), getValues(old)) : {};
  if (Object.keys(values).length)
    operations.push({ op: "set_grade", layer: layer.id, clip: layer.clip ?? null, values });
  return operations;
}

// Returns the operations that lead from the layers `before` to `after`. New layers receive ids.
export function diffLayers(before, after) {
  for (const layer of after) layer.id ??= createId();
  const layers = structuredClone(before);
  const operations = [];
  const emit = (operation) => (operations.push(operation), applyOperation(layers, operation));
  for (const { id } of before) if (!after.some((layer) => layer.id === id)) emit({ op: "remove_layer", layer: id });
  let next = null; // the id of the following layer
  for (const layer of [...after].reverse()) {
    const index = layers.findIndex(({ id }) => id === layer.id);
    if (index < 0) emit({ op: "add_layer", layer: structuredClone(layer), before: next });
    else {
      diffLayer(layers[index], layer).forEach(emit);
      if ((layers[index + 1]?.id ?? null) !== next) emit({ op: "move_layer", layer: layer.id, before: next });
    }
    next = layer.id;
  }
  return operations;
}

// Changes `layers` as the server will. Applying an operation twice has no further effect.
export function applyOperation(layers, operation) {
  const { op, before } = operation;
  const index = layers.findIndex(({ id }) => id === (operation.layer?.id ?? operation.layer));
  const layer = layers[index];
  if (layer && ["add_layer", "move_layer", "remove_layer"].includes(op)) layers.splice(index, 1);
  if (op === "add_layer" || (op === "move_layer" && layer)) {
    const position = layers.findIndex(({ id }) => id === before);
    layers.splice(position < 0 ? layers.length : position, 0, layer ?? structuredClone(operation.layer));
  } else if (op === "set_layer" && layer) {
    layer[operation.field] = operation.value;
  } else if (op === "set_grade" && layer?.kind === "grade" && (layer.clip ?? null) === operation.clip) {
    const values = { ...getValues(layer), ...operation.values };
    for (const name of TRIPLES) layer[name] = CHANNELS.map((channel) => values[`${name}_${channel}`]);
    layer.saturation = values.saturation;
  }
}
