// Rec.709's luma and colour differences. The wheels and the vectorscope share their directions.

const [KR, KG, KB] = [0.2126, 0.7152, 0.0722];

export const computeLuma = (r, g, b) => KR * r + KG * g + KB * b;

export function computeChroma(r, g, b) {
  const y = computeLuma(r, g, b);
  return [(b - y) / (2 - 2 * KB), (r - y) / (2 - 2 * KR)];
}

// Returns the red, green and blue that have the colour differences `cb` and `cr`, and zero luma.
export function convertChromaToRgb(cb, cr) {
  const [r, b] = [cr * (2 - 2 * KR), cb * (2 - 2 * KB)];
  return [r, -(KR * r + KB * b) / KG, b];
}
