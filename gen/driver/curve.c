// Curve slots

#define LN_2 0.6931471805599453

// Returns `base`, from 0 to 1, to the positive power `exponent`. The error is below 1e-11.
static double raise_to_power(double base, double exponent) {
  static const double reciprocals[14] = {0,       1.0,     1.0 / 2,  1.0 / 3,  1.0 / 4,
                                         1.0 / 5, 1.0 / 6, 1.0 / 7,  1.0 / 8,  1.0 / 9,
                                         0.1,     1.0 / 11, 1.0 / 12, 1.0 / 13};
  if (base <= 0) return 0;
  int octave_count = 0;
  for (; base < 0.7; base *= 2) octave_count++;
  // The logarithm of base is 2 * atanh(z).
  double z = (base - 1) / (base + 1), z_squared = z * z, sum = 0;
  for (int k = 13; k > 0; k -= 2) sum = sum * z_squared + reciprocals[k];
  double logarithm = exponent * (2 * z * sum - octave_count * LN_2);
  if (logarithm < -40) return 0;

  uint32_t shift = (uint32_t)(0.5 - logarithm * (1 / LN_2));
  double remainder = logarithm + shift * LN_2;
  sum = 1;
  for (int k = 9; k > 0; k--) sum = 1 + sum * remainder * reciprocals[k];
  return sum / get_power_of_two(shift);
}

// One channel of a curve: zero + unit * clamp(gain * x + bias, slot->low, slot->high) ^ power.
typedef struct {
  const slot_config *slot;
  double gain, bias, power, unit, zero;
} curve_function;

// Returns the unrounded output word of `curve` for the input word `x`.
static double evaluate_curve(const curve_function *curve, int64_t x) {
  const slot_config *slot = curve->slot;
  double value = clamp_value(curve->gain * (double)x + curve->bias, slot->low, slot->high);
  if (curve->power < 1 || curve->power > 1) value = raise_to_power(value, curve->power);
  return clamp_value(curve->zero + curve->unit * value, 0, (double)slot->max_output);
}

// The inputs from `start` to `last`. The polynomial's argument runs from 0 to 1 over 2^size_bits
// inputs from `origin`, and drops the low `dropped_bits` bits of the input.
typedef struct {
  int64_t start, last, origin;
  uint32_t size_bits, dropped_bits;
} curve_segment;

// Returns the last input from `start` on before `curve` enters or leaves one of its clamps.
static int64_t find_piece_end(const curve_function *curve, int64_t start) {
  const slot_config *slot = curve->slot;
  double max_input = get_power_of_two(slot->input_bits) - 1;
  for (int k = 0; k < 2 && curve->gain > 0; k++) {
    double corner = ((k ? slot->high : slot->low) - curve->bias) / curve->gain;
    if (corner >= (double)start && corner < max_input) return (int64_t)corner;
  }
  return (int64_t)max_input;
}

// Sets `segment` to the one at `start` of up to 2^size_bits inputs.
static void locate_segment(const curve_function *curve, int64_t start, uint32_t size_bits,
                           curve_segment *segment) {
  uint32_t argument_bits = curve->slot->argument_bits;
  int64_t piece_end = find_piece_end(curve, start);
  segment->start = start;
  segment->size_bits = size_bits ? size_bits : 1;  // The hardware has no shift for a single input.
  segment->dropped_bits = size_bits > argument_bits ? size_bits - argument_bits : 0;
  segment->origin = (start >> segment->dropped_bits) << segment->dropped_bits;
  segment->last = segment->origin + ((int64_t)1 << size_bits) - 1;
  if (segment->last > piece_end) segment->last = piece_end;
}

// Returns the input at `fraction` of the way through `segment`.
static int64_t get_segment_input(const curve_segment *segment, double fraction) {
  return segment->start + round_value(fraction * (double)(segment->last - segment->start));
}

// Returns the argument for the input `x`, less the mean value of the dropped bits.
static double compute_argument(const curve_segment *segment, int64_t x) {
  double mean_dropped = (get_power_of_two(segment->dropped_bits) - 1) / 2;
  return ((double)(x - segment->origin) - mean_dropped) / get_power_of_two(segment->size_bits);
}

// Stores, from degree 0, the polynomial that equals `curve` at the Chebyshev nodes of `segment`.
static void fit_polynomial(const curve_function *curve, const curve_segment *segment,
                           double *coefficients) {
  static const double chebyshev_nodes[MAX_TERMS - 1][MAX_TERMS] = {
      {0.146, 0.854, 0, 0}, {0.067, 0.5, 0.933, 0}, {0.038, 0.309, 0.691, 0.962}};
  uint32_t term_count = curve->slot->term_count;
  double arguments[MAX_TERMS];
  int node_count = 0;
  int64_t previous_x = -1;
  for (uint32_t k = 0; k < term_count; k++) {
    int64_t x = get_segment_input(segment, chebyshev_nodes[term_count - 2][k]);
    coefficients[k] = 0;
    if (x == previous_x) continue;  // A short segment gets a lower degree.
    arguments[node_count] = compute_argument(segment, x);
    coefficients[node_count++] = evaluate_curve(curve, x);
    previous_x = x;
  }
  // Newton's divided differences are then expanded into powers of the argument.
  for (int order = 1; order < node_count; order++) {
    for (int k = node_count - 1; k >= order; k--) {
      coefficients[k] -= coefficients[k - 1];
      coefficients[k] /= arguments[k] - arguments[k - order];
    }
  }
  for (int order = node_count - 2; order >= 0; order--) {
    for (int k = order; k < node_count - 1; k++) {
      coefficients[k] -= arguments[order] * coefficients[k + 1];
    }
  }
}

// Returns a coefficient as the table holds it. The constant term makes the output round to nearest.
static double scale_coefficient(const slot_config *slot, const double *coefficients, uint32_t k) {
  return (coefficients[k] + (k ? 0 : 0.5)) * get_power_of_two(slot->guard_bits);
}

// Returns whether the polynomial of `segment` fits the slot's widths, and is within `tolerance`
// output words of `curve` at nine inputs.
static int is_segment_accurate(const curve_function *curve, const curve_segment *segment,
                               double tolerance) {
  const slot_config *slot = curve->slot;
  double coefficients[MAX_TERMS];
  fit_polynomial(curve, segment, coefficients);
  for (uint32_t k = 0; k < slot->term_count; k++) {
    if (!fits_signed_word(scale_coefficient(slot, coefficients, k), slot->column_bits[k])) return 0;
    if (segment->dropped_bits) {
      tolerance -= k * get_magnitude(coefficients[k]) / get_power_of_two(slot->argument_bits + 1);
    }
  }
  for (int probe = 0; probe <= 8; probe++) {
    int64_t x = get_segment_input(segment, probe * 0.125);
    double argument = compute_argument(segment, x), sum = 0;
    for (uint32_t k = slot->term_count; k--;) sum = sum * argument + coefficients[k];
    if (get_magnitude(sum - evaluate_curve(curve, x)) > tolerance) return 0;
  }
  return 1;
}

// Stores the size_bits of each segment of `curve` in `sizes`, and returns their number. Returns 0
// if the slot has too few segments for `tolerance`.
static uint32_t plan_segments(const curve_function *curve, double tolerance, uint8_t *sizes) {
  const slot_config *slot = curve->slot;
  uint32_t count = 0, size_bits = slot->input_bits;
  curve_segment segment;
  for (int64_t start = 0; !(start >> slot->input_bits); start = segment.last + 1) {
    if (count >> slot->level_count) return 0;
    for (;; size_bits--) {
      locate_segment(curve, start, size_bits, &segment);
      if (!size_bits || is_segment_accurate(curve, &segment, tolerance)) break;
    }
    sizes[count++] = (uint8_t)size_bits;
    size_bits += 2;  // Within a smooth piece, the next segment is seldom larger than this.
    if (size_bits > slot->input_bits || segment.last == find_piece_end(curve, start)) {
      size_bits = slot->input_bits;
    }
  }
  return count;
}

static void write_segment(table_writer *writer, const curve_function *curve,
                          const curve_segment *segment) {
  const slot_config *slot = curve->slot;
  uint32_t padding_bits = slot->argument_bits + segment->dropped_bits - segment->size_bits;
  uint64_t origin = (uint64_t)segment->origin >> segment->dropped_bits;
  uint64_t base = (origin << padding_bits) & (((uint64_t)1 << slot->argument_bits) - 1);
  double coefficients[MAX_TERMS];
  fit_polynomial(curve, segment, coefficients);
  append_column(writer, segment->size_bits - 1, slot->shift_bits);
  append_column(writer, (int64_t)base, slot->argument_bits);
  for (uint32_t k = 0; k < slot->term_count; k++) {
    append_column(writer, round_value(scale_coefficient(slot, coefficients, k)),
                  slot->column_bits[k]);
  }
  write_entry(writer);
}

// Writes the levels of the search tree and then the table of segments. The segments occupy the last
// rows, and no pixel reads the entries before them. Adds the polynomials' error to `error`.
static lutloom_box_status write_segmented_curve(table_writer *writer, const curve_function *curve,
                                                double *error) {
  const slot_config *slot = curve->slot;
  uint8_t sizes[MAX_SEGMENTS];
  uint32_t count, row_count = (uint32_t)1 << slot->level_count;
  double tolerance = slot->min_tolerance;
  for (; !(count = plan_segments(curve, tolerance * curve->unit, sizes)); tolerance *= 2) {
    if (tolerance >= MAX_TOLERANCE) return LUTLOOM_BOX_ERROR_UNSUPPORTED;
  }
  *error += tolerance + slot->term_count / get_power_of_two(slot->guard_bits) / curve->unit;
  uint32_t first_row = row_count - count;
  for (uint32_t level = 0; level <= slot->level_count; level++) {
    uint32_t rows_per_entry = row_count >> level, first_index = first_row / rows_per_entry;
    curve_segment segment = {0, -1, 0, 0, 0};
    open_table(writer, first_index);
    for (uint32_t row = first_index * rows_per_entry; row < row_count; row++) {
      if (row >= first_row) {
        locate_segment(curve, segment.last + 1, sizes[row - first_row], &segment);
      }
      if (level == slot->level_count) {
        write_segment(writer, curve, &segment);
      } else if (row % rows_per_entry == rows_per_entry / 2) {
        append_column(writer, segment.start, slot->input_bits);
        write_entry(writer);
      }
    }
    close_table(writer);
  }
  return LUTLOOM_BOX_OK;
}

// Writes the tables of one channel of a curve slot, and adds their error, as a value, to `error`.
static lutloom_box_status write_curve(table_writer *writer, const curve_function *curve,
                                      double *error) {
  const slot_config *slot = curve->slot;
  *error += 0.5 / curve->unit;
  if (slot->term_count) return write_segmented_curve(writer, curve, error);
  open_table(writer, 0);
  for (int64_t x = 0; !(x >> slot->input_bits) && !writer->is_dry_run; x++) {
    append_column(writer, round_value(evaluate_curve(curve, x)), slot->output_bits);
    write_entry(writer);
  }
  close_table(writer);
  return LUTLOOM_BOX_OK;
}
