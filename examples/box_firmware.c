// Uses the driver of a box that was built with `--name grade`. box_in_litex.py runs this code.

#include "grade.h"

static grade_driver driver;

// On a CPU, `context` is the box's base address, and the callbacks access
// `((volatile uint32_t *)context)[offset / 4]`.
grade_status connect_box(grade_read_callback read, grade_write_callback write, void *context) {
  return grade_init(&driver, read, write, context);
}

// Applies a load file that is in memory.
grade_status apply_look(const void *file, size_t size) { return grade_load(&driver, file, size); }

// Replaces the look with a CDL that is followed by a 3D LUT, which here inverts each channel.
grade_status apply_negative(void) {
  static const grade_cdl cdl = {{1.1, 1.0, 0.9}, {0.02, 0.0, -0.02}, {0.9, 0.9, 0.9}, 1.0};
  static const float cube[2 * 2 * 2 * 3] = {1, 1, 1, 0, 1, 1, 1, 0, 1, 0, 0, 1,
                                            1, 1, 0, 0, 1, 0, 1, 0, 0, 0, 0, 0};
  grade_status status = grade_set_cube(&driver, cube, 2, GRADE_TETRAHEDRAL);
  return status < 0 ? status : grade_set_cdl(&driver, &cdl);
}
