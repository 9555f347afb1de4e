// The slots, and the part of a CDL or of a signal's conversion that each computes

enum { CURVE_SLOT, MATRIX_SLOT, CUBE_SLOT };
enum { IDENTITY_ROLE, DECODER_ROLE, POWER_ROLE, SATURATION_ROLE, ENCODER_ROLE };
enum { MAX_TERMS = 4 };

// The word for a value is zero + unit * value.
typedef struct {
  double unit, zero;
} word_coding;

typedef struct {
  uint32_t kind, role, input_bits, output_bits;
  int64_t max_output;
  // Before a cube, the unit is for one cell. For a cube, it is for one step of an entry.
  word_coding output;
  double low, high;      // the limits of the output's value
  double min_tolerance;  // the error that a segmented curve tries first, as a value
  uint32_t level_count, term_count, argument_bits, guard_bits;
  uint32_t shift_bits;  // the width of a curve's shift, or the shift of a matrix's products
  // The widths of a curve's coefficients, a matrix's coefficient and offset, or a cube's entry.
  uint32_t column_bits[MAX_TERMS];
} slot_config;

// @constants
