// A CDL and a cube

#if DBL_MANT_DIG < 53
#error "The driver needs a 64-bit double."
#endif

#define MAX_CDL_MAGNITUDE 1e6
#define MIN_CUBE_VALUE (-1.0)  // A wider range would cost the entries too much precision.
#define MAX_CUBE_VALUE 2.0
#define MAX_CUBE_SATURATION 2.0  // The values of its cube are then within that range.
#define MAX_DISTANCE_FROM_HALF 0.6  // of a value, including a super-white

// A cube, whose values are in `floats` or in `codes`.
typedef struct {
  const float *floats;
  const uint16_t *codes;
  double scale;
  uint32_t point_count;
  lutloom_box_interpolation interpolation;
} cube_source;

static double get_cube_value(const cube_source *cube, uint32_t point, uint32_t channel) {
  uint32_t index = 3 * point + channel;
  return cube->floats ? (double)cube->floats[index] : cube->codes[index] * cube->scale;
}

// Stores the value of `cube` at the box's lattice point `indices` in `rgb`. Each of its cells spans
// `division` of the box's cells, which changes neither interpolation.
static void interpolate_cube(const cube_source *cube, const uint32_t *indices, uint32_t division,
                             double *rgb) {
  uint32_t max_index = division * (cube->point_count - 1), weight_sum = 0;
  rgb[0] = rgb[1] = rgb[2] = 0;
  for (uint32_t corner = 0; corner < 8; corner++) {
    uint32_t point = 0, product = 1, min_far = division, max_near = 0;
    for (uint32_t axis = 3; axis--;) {
      uint32_t index = indices[axis] < max_index ? indices[axis] : max_index;
      uint32_t fraction = index % division, is_far = (corner >> axis) & 1;
      point = point * cube->point_count + index / division + is_far;
      product *= is_far ? fraction : division - fraction;
      if (is_far && fraction < min_far) min_far = fraction;
      if (!is_far && fraction > max_near) max_near = fraction;
    }
    uint32_t weight = min_far > max_near ? min_far - max_near : 0;
    if (cube->interpolation == LUTLOOM_BOX_TRILINEAR) weight = product;
    for (uint32_t channel = 0; channel < 3 && weight; channel++) {
      rgb[channel] += weight * get_cube_value(cube, point, channel);
    }
    weight_sum += weight;
    if (division == 1) return;  // The first corner has all of the weight.
  }
  for (uint32_t channel = 0; channel < 3; channel++) rgb[channel] /= weight_sum;
}

// Returns the number of steps of a cube's entry for a value of 1.
static double get_entry_unit(const lutloom_box_cube_state *state) {
  return MAX_CUBE_ENTRY / (state->high - state->low);
}

// Writes the eight banks of `cube` and its interpolation, or keeps the active ones if it is null.
static void write_cube(table_writer *writer, const slot_config *slot,
                       const lutloom_box_cube_state *state, const cube_source *cube) {
  if (!cube || writer->is_dry_run) {
    for (int k = 0; k < 9; k++, writer->table_index++) {
      uint8_t digest[DIGEST_BYTES];
      if (writer->is_dry_run) continue;
      read_digest(writer->driver, writer->table_index, digest);
      write_digest(writer->driver, writer->table_index, digest);
    }
    return;
  }
  uint32_t point_count = LUTLOOM_BOX_CUBE_POINTS, indices[3];
  uint32_t division = state->cell_count / (cube->point_count - 1);
  double rgb[3], unit = get_entry_unit(state);
  for (uint32_t bank = 0; bank < 8; bank++) {
    open_table(writer, 0);
    for (indices[0] = bank >> 2; indices[0] < point_count; indices[0] += 2) {
      for (indices[1] = (bank >> 1) & 1; indices[1] < point_count; indices[1] += 2) {
        for (indices[2] = bank & 1; indices[2] < point_count; indices[2] += 2) {
          interpolate_cube(cube, indices, division, rgb);
          for (int channel = 0; channel < 3; channel++) {
            append_column(writer, round_value((rgb[channel] - state->low) * unit),
                          slot->column_bits[0]);
          }
          write_entry(writer);
        }
      }
    }
    close_table(writer);
  }
  write_scalar_table(writer, cube->interpolation == LUTLOOM_BOX_TRILINEAR, 1);
}

// Passes `errors` through a function whose slopes, row by row, have at most the magnitudes of
// `slopes`. Each row then gains its element of `added_errors`.
static void propagate_errors(double *errors, const double *slopes, const double *added_errors) {
  double red = errors[0], green = errors[1], blue = errors[2];
  for (int row = 0; row < 3; row++, slopes += 3) {
    errors[row] = added_errors[row] + get_magnitude(slopes[0]) * red +
                  get_magnitude(slopes[1]) * green + get_magnitude(slopes[2]) * blue;
  }
}

static double get_saturation_element(double saturation, int row, int column) {
  return (row == column ? saturation : 0) + (1 - saturation) * luma_weights[column];
}

// Returns an element of the matrix of `slot`. Column 3 holds the offsets.
static double get_matrix_element(const slot_config *slot, const lutloom_box_cdl *cdl, int row,
                                 int column) {
  if (slot->role == DECODER_ROLE) return decoding_matrix[row][column];
  if (slot->role == ENCODER_ROLE) return encoding_matrix[row][column];
  if (column == 3) return 0;
  return get_saturation_element(slot->role == SATURATION_ROLE ? cdl->saturation : 1, row, column);
}

static lutloom_box_status write_matrix(table_writer *writer, const slot_config *slot,
                                       const lutloom_box_cdl *cdl, const word_coding *input,
                                       const word_coding *output) {
  double offsets[3], slopes[9], added_errors[3];
  double scale = get_power_of_two(slot->shift_bits + slot->guard_bits);
  for (int row = 0; row < 3; row++) {
    added_errors[row] = (0.5 + 2.5 / get_power_of_two(slot->guard_bits)) / output->unit;
    // The offset rounds the output, and cancels the coefficients' errors for inputs of 0.5.
    offsets[row] = output->zero + output->unit * get_matrix_element(slot, cdl, row, 3) + 0.5;
    for (int column = 0; column < 3; column++) {
      slopes[3 * row + column] = get_matrix_element(slot, cdl, row, column);
      double gain = output->unit * slopes[3 * row + column];
      double exact = gain / input->unit * scale;
      if (!fits_signed_word(exact, slot->column_bits[0])) return LUTLOOM_BOX_ERROR_UNSUPPORTED;
      int64_t coefficient = round_value(exact);
      offsets[row] += gain / 2 - (double)coefficient / scale * (input->zero + input->unit / 2);
      double gain_error = get_magnitude((double)coefficient - exact) / scale * input->unit;
      added_errors[row] += MAX_DISTANCE_FROM_HALF * gain_error / output->unit;
      write_scalar_table(writer, coefficient, slot->column_bits[0]);
    }
  }
  propagate_errors(writer->errors, slopes, added_errors);
  for (int row = 0; row < 3; row++) {
    // The added 1 is the mean of what the truncations of the products and of their sum lose.
    double offset = offsets[row] * get_power_of_two(slot->guard_bits) + 1;
    if (!fits_signed_word(offset, slot->column_bits[1])) return LUTLOOM_BOX_ERROR_UNSUPPORTED;
    write_scalar_table(writer, round_value(offset), slot->column_bits[1]);
  }
  for (int k = 0; k < 6; k++) {
    double limit = output->zero + output->unit * (k % 2 ? slot->high : slot->low);
    write_scalar_table(writer, round_output(slot, limit), slot->output_bits);
  }
  return LUTLOOM_BOX_OK;
}

static lutloom_box_status write_curves(table_writer *writer, const slot_config *slot,
                                       const lutloom_box_cdl *cdl, const word_coding *input,
                                       const word_coding *output) {
  lutloom_box_status status = LUTLOOM_BOX_OK;
  int is_graded = slot->role == POWER_ROLE;
  for (int channel = 0; channel < 3 && status == LUTLOOM_BOX_OK; channel++) {
    curve_function curve;
    curve.slot = slot;
    curve.gain = (is_graded ? cdl->slope[channel] : 1) / input->unit;
    curve.bias = (is_graded ? cdl->offset[channel] : 0) - curve.gain * input->zero;
    curve.power = is_graded ? cdl->power[channel] : 1;
    curve.unit = output->unit;
    curve.zero = output->zero;
    // A power below 1 is steepest at 0, and any other at 1.
    double *error = &writer->errors[channel];
    double distance = clamp_value(curve.gain * input->unit * *error, 0, 1);
    *error = curve.power < 1 ? raise_to_power(distance, curve.power) : distance * curve.power;
    status = write_curve(writer, &curve, error);
  }
  return status;
}

// Writes every table for `grade`, except for the cube's if `cube` is null, and checks their error.
static lutloom_box_status write_slots(lutloom_box_driver *driver,
                                      const lutloom_box_grade_state *grade,
                                      const cube_source *cube, int is_dry_run) {
  lutloom_box_status status = LUTLOOM_BOX_OK;
  word_coding input = {INPUT_UNIT, INPUT_ZERO}, output;
  table_writer writer;
  writer.driver = driver;
  writer.is_dry_run = is_dry_run;
  writer.table_index = 0;
  double *errors = writer.errors;
  errors[0] = errors[1] = errors[2] = 0;
  for (uint32_t index = 0; index < SLOT_COUNT && status == LUTLOOM_BOX_OK; index++) {
    const slot_config *slot = &slots[index];
    output.unit = slot->output.unit;
    output.zero = slot->output.zero;
    if (index + 1 < SLOT_COUNT && slot[1].kind == CUBE_SLOT) output.unit *= grade->cube.cell_count;
    if (slot->kind == CURVE_SLOT) {
      status = write_curves(&writer, slot, &grade->cdl, &input, &output);
    } else if (slot->kind == MATRIX_SLOT) {
      status = write_matrix(&writer, slot, &grade->cdl, &input, &output);
    } else {
      write_cube(&writer, slot, &grade->cube, cube);
      output.unit *= get_entry_unit(&grade->cube);
      output.zero = -grade->cube.low * output.unit;
      double error = 0.5 / get_entry_unit(&grade->cube) + 1 / output.unit;
      double added_errors[3] = {error, error, error};
      propagate_errors(errors, grade->cube.slopes, added_errors);
    }
    input.unit = output.unit;
    input.zero = output.zero;
  }
  if (status != LUTLOOM_BOX_OK) return status;
  if (HAS_FIXED_LOOK) write_scalar_table(&writer, 0, 1);  // No bypass.
  double max_error = errors[0] > errors[1] ? errors[0] : errors[1];
  max_error = clamp_value(errors[2] > max_error ? errors[2] : max_error, 0, 1);
  driver->grade_error_millicodes = (uint32_t)(1000 * CODES_PER_UNIT * max_error) + 1;
  return driver->grade_error_millicodes > driver->grade_limit_millicodes
             ? LUTLOOM_BOX_ERROR_INACCURATE
             : LUTLOOM_BOX_OK;
}

// Copies `source` to `target`, or the identity if `source` is null.
static void copy_cdl(lutloom_box_cdl *target, const lutloom_box_cdl *source) {
  for (int channel = 0; channel < 3; channel++) {
    target->slope[channel] = source ? source->slope[channel] : 1;
    target->offset[channel] = source ? source->offset[channel] : 0;
    target->power[channel] = source ? source->power[channel] : 1;
  }
  target->saturation = source ? source->saturation : 1;
}

// Returns whether `value` is from `low` to `high`, which a NaN is not.
static int is_in_range(double value, double low, double high) {
  return value >= low && value <= high;
}

static int is_equal(double first, double second) { return is_in_range(first, second, second); }

static void copy_cube_state(lutloom_box_cube_state *target, const lutloom_box_cube_state *source) {
  // The pointer is volatile so that the compiler does not replace this loop with memcpy.
  for (size_t k = 0; k < sizeof *target; k++) {
    ((volatile uint8_t *)target)[k] = ((const uint8_t *)source)[k];
  }
}

// Stores the range and the slopes of `cube`, and the number of the box's cells that it spans.
static lutloom_box_status measure_cube(const cube_source *cube, lutloom_box_cube_state *state) {
  uint32_t size = cube->point_count, cell_count = (uint32_t)(LUTLOOM_BOX_CUBE_POINTS - 1);
  state->low = 0;
  state->high = 1;
  state->cell_count = cell_count - cell_count % (size - 1);
  for (uint32_t channel = 0; channel < 3; channel++) {
    for (uint32_t point = 0; point < size * size * size; point++) {
      double value = get_cube_value(cube, point, channel);
      if (!is_in_range(value, MIN_CUBE_VALUE, MAX_CUBE_VALUE)) return LUTLOOM_BOX_ERROR_ARGUMENT;
      if (value < state->low) state->low = value;
      if (value > state->high) state->high = value;
      for (uint32_t axis = 0, stride = 1; axis < 3; axis++, stride *= size) {
        double *max_slope = &state->slopes[3 * channel + axis];
        if (!point) *max_slope = 0;
        if (point / stride % size == 0) continue;
        double slope = get_magnitude(value - get_cube_value(cube, point - stride, channel));
        if (slope * (size - 1) > *max_slope) *max_slope = slope * (size - 1);
      }
    }
  }
  return LUTLOOM_BOX_OK;
}

// Stores the 24 values of the two-point cube that applies `saturation`. Both interpolations
// reproduce a matrix, and the curve after the cube clamps its result.
static void fill_saturation_cube(double saturation, float *values) {
  for (int index = 0; index < 24; index++) {
    double sum = 0;
    for (int axis = 0; axis < 3; axis++) {
      if ((index / 3 >> axis) & 1) sum += get_saturation_element(saturation, index % 3, axis);
    }
    values[index] = (float)sum;
  }
}

// Returns the saturation that the cube slot must apply for `cdl`, which is 1 if a matrix does.
static double get_cube_saturation(const lutloom_box_cdl *cdl) {
  return LUTLOOM_BOX_HAS_SATURATION ? 1 : cdl->saturation;
}

// Returns the grade that the box shows, or null if it shows another look. Of the last two grades,
// the earlier is active if the switch to the later was cancelled.
static const lutloom_box_grade_state *find_active_grade(lutloom_box_driver *driver) {
  uint32_t checksum = read_checksum(driver);
  for (int k = 0; k < 2; k++) {
    const lutloom_box_grade_state *grade = &driver->grades[driver->grade_index ^ k];
    if (grade->is_valid && grade->checksum == checksum) {
      driver->grade_index ^= k;
      return grade;
    }
  }
  return NULL;
}

// Makes the look `cdl` followed by `cube`. Whichever is null is taken from the active grade.
static lutloom_box_status apply_grade(lutloom_box_driver *driver, const lutloom_box_cdl *cdl,
                                      const cube_source *cube) {
  float saturation_values[24];
  cube_source saturation_cube = {saturation_values, NULL, 1, 2, LUTLOOM_BOX_TETRAHEDRAL};
  lutloom_box_status status = check_connection(driver);
  if (status != LUTLOOM_BOX_OK) return status;
  if (!wait_for_switch(driver)) return LUTLOOM_BOX_ERROR_BUSY;
  const lutloom_box_grade_state *active = find_active_grade(driver);
  const lutloom_box_grade_state *previous = &driver->grades[driver->grade_index];
  lutloom_box_grade_state *grade = &driver->grades[driver->grade_index ^ 1];
  // Bypass hides the directory, and a cube that is set again after an aborted load keeps the CDL.
  if (!cdl && (active || (previous->is_valid && has_status_bit(driver, STATUS_BYPASS)))) {
    cdl = &previous->cdl;
  }
  grade->is_valid = 0;
  copy_cdl(&grade->cdl, cdl);
  copy_cube_state(&grade->cube, &previous->cube);
  grade->has_cube = cube || (active && active->has_cube);
  double saturation = get_cube_saturation(&grade->cdl);
  if (!is_equal(saturation, 1) &&
      (grade->has_cube || !LUTLOOM_BOX_CUBE_POINTS || saturation > MAX_CUBE_SATURATION)) {
    return LUTLOOM_BOX_ERROR_SATURATION;
  }
  if (!grade->has_cube && !(active && is_equal(saturation, get_cube_saturation(&active->cdl)))) {
    fill_saturation_cube(saturation, saturation_values);
    cube = &saturation_cube;
  }
  if (cube) status = measure_cube(cube, &grade->cube);

  int needs_bypass = LUTLOOM_BOX_SINGLE_BANK && cube;
  if (status == LUTLOOM_BOX_OK && needs_bypass) status = write_slots(driver, grade, cube, 1);
  if (status != LUTLOOM_BOX_OK) return status;
  driver->parser.pass = NO_PASS;  // The next transaction discards the writes of an open pass.
  if (needs_bypass) status = enter_bypass(driver);
  if (status == LUTLOOM_BOX_OK) status = open_transaction(driver);
  if (status == LUTLOOM_BOX_OK) status = write_slots(driver, grade, cube, 0);
  if (status != LUTLOOM_BOX_OK) return status;
  grade->checksum = driver->directory_checksum;
  grade->is_valid = 1;
  driver->grade_index ^= 1;
  return commit_transaction(driver);
}

static lutloom_box_status apply_cube(lutloom_box_driver *driver, const cube_source *cube) {
  uint32_t max_point_count = LUTLOOM_BOX_CUBE_POINTS;
  if ((!cube->floats && !cube->codes) || cube->point_count < 2 ||
      (cube->interpolation != LUTLOOM_BOX_TETRAHEDRAL &&
       cube->interpolation != LUTLOOM_BOX_TRILINEAR)) {
    return LUTLOOM_BOX_ERROR_ARGUMENT;
  }
  if (cube->point_count > max_point_count) return LUTLOOM_BOX_ERROR_UNSUPPORTED;
  return apply_grade(driver, NULL, cube);
}

lutloom_box_status lutloom_box_set_cdl(lutloom_box_driver *driver, const lutloom_box_cdl *cdl) {
  if (!cdl || !is_in_range(cdl->saturation, 0, MAX_CDL_MAGNITUDE)) {
    return LUTLOOM_BOX_ERROR_ARGUMENT;
  }
  for (int channel = 0; channel < 3; channel++) {
    if (!is_in_range(cdl->slope[channel], 0, MAX_CDL_MAGNITUDE) ||
        !is_in_range(cdl->offset[channel], -MAX_CDL_MAGNITUDE, MAX_CDL_MAGNITUDE) ||
        !is_in_range(cdl->power[channel], DBL_MIN, MAX_CDL_MAGNITUDE)) {
      return LUTLOOM_BOX_ERROR_ARGUMENT;
    }
  }
  if (!LUTLOOM_BOX_HAS_CDL) return LUTLOOM_BOX_ERROR_UNSUPPORTED;
  return apply_grade(driver, cdl, NULL);
}

lutloom_box_status lutloom_box_set_cube(lutloom_box_driver *driver, const float *values,
                                        uint32_t point_count,
                                        lutloom_box_interpolation interpolation) {
  cube_source cube = {values, NULL, 1, point_count, interpolation};
  return apply_cube(driver, &cube);
}

lutloom_box_status lutloom_box_set_cube_u16(lutloom_box_driver *driver, const uint16_t *values,
                                            uint32_t point_count, uint32_t full_scale,
                                            lutloom_box_interpolation interpolation) {
  if (!full_scale) return LUTLOOM_BOX_ERROR_ARGUMENT;
  cube_source cube = {NULL, values, 1.0 / full_scale, point_count, interpolation};
  return apply_cube(driver, &cube);
}
