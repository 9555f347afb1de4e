// The driver of the live box lutloom_box. It is C99, and needs no heap and no C library.
// No function is reentrant for one driver, except for lutloom_box_clear_interrupt.

#ifndef LUTLOOM_BOX_DRIVER_H
#define LUTLOOM_BOX_DRIVER_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

// @constants

// Errors are negative. After any but the last two, the active look is unchanged.
typedef enum {
  LUTLOOM_BOX_OK = 0,
  LUTLOOM_BOX_PENDING = 1,             // The look becomes active at the next frame start.
  LUTLOOM_BOX_ERROR_WRONG_BOX = -1,    // The registers do not hold this box's description.
  LUTLOOM_BOX_ERROR_ARGUMENT = -2,     // A pointer is null, or a number is out of range.
  LUTLOOM_BOX_ERROR_UNSUPPORTED = -3,  // The box's slots cannot hold this CDL or cube.
  LUTLOOM_BOX_ERROR_DAMAGED = -4,      // The data are not a load file, or fail a checksum.
  LUTLOOM_BOX_ERROR_TRUNCATED = -5,    // The load file ends early.
  LUTLOOM_BOX_ERROR_FORMAT = -6,       // The load file has a later format.
  LUTLOOM_BOX_ERROR_SHAPE = -7,        // The load file is for another shape.
  LUTLOOM_BOX_ERROR_SEQUENCE = -8,     // No pass is open, or a required check was not made.
  LUTLOOM_BOX_ERROR_BUSY = -9,         // No frame started within poll_limit, so nothing was sent.
  LUTLOOM_BOX_ERROR_INACCURATE = -10,  // grade_error_millicodes exceeds grade_limit_millicodes.
  LUTLOOM_BOX_ERROR_SATURATION = -11,  // This saturation needs a box with HAS_SATURATION.
  LUTLOOM_BOX_ERROR_TIMEOUT = -12,     // The look was sent, and still waits for a frame start.
  LUTLOOM_BOX_ERROR_ABORTED = -13      // A reset, another host or a bad second pass ended the load.
} lutloom_box_status;

typedef enum { LUTLOOM_BOX_TETRAHEDRAL = 0, LUTLOOM_BOX_TRILINEAR = 1 } lutloom_box_interpolation;

// These access the 32-bit register at `offset` bytes from the box's base address.
typedef uint32_t (*lutloom_box_read_callback)(void *context, uint32_t offset);
typedef void (*lutloom_box_write_callback)(void *context, uint32_t offset, uint32_t value);

// An ASC CDL 1.2 grade, which clamps to 0..1. Each array is in the order R, G, B.
typedef struct {
  double slope[3], offset[3], power[3], saturation;
} lutloom_box_cdl;

// Private: a cube's range, its largest slopes, and the number of the box's cells that it spans.
typedef struct {
  double low, high, slopes[9];
  uint32_t cell_count;
} lutloom_box_cube_state;

// Private: a CDL and a cube, as the box holds them if its checksum is `checksum`.
typedef struct {
  lutloom_box_cdl cdl;
  lutloom_box_cube_state cube;
  uint32_t checksum;
  int is_valid, has_cube;
} lutloom_box_grade_state;

// Private: the progress of one pass over a load file.
typedef struct {
  int pass, section, is_table_sent, is_bypassed;
  lutloom_box_status status;
  uint32_t section_bytes, section_offset, remaining_bytes, table_index;
  uint32_t checksum, expected_checksum, single_bank_checksum;
  uint8_t header[40];
} lutloom_box_parser_state;

// The state of one box. The caller allocates it, and lutloom_box_init fills it.
typedef struct {
  // The number of status reads after which a wait ends. You may change it after lutloom_box_init.
  // The default lasts at least a quarter of a second.
  uint32_t poll_limit;
  // The stated error of the last load file that was checked or loaded, in thousandths of a code.
  // It is a proved bound, unless is_error_sampled is 1.
  uint32_t max_error_millicodes;
  int is_error_sampled;
  // The estimated worst error of the last CDL and cube, accepted or not, without a fixed look's.
  uint32_t grade_error_millicodes;
  // The largest such error that is accepted. It is 1000 after lutloom_box_init.
  uint32_t grade_limit_millicodes;

  // The other members are private.
  lutloom_box_read_callback read_callback;
  lutloom_box_write_callback write_callback;
  void *context;
  int is_connected, uses_interrupt, has_committed, has_checked_file, grade_index;
  uint32_t data_word, data_byte_count, directory_checksum, committed_checksum;
  uint32_t checked_file_checksum, checked_single_bank_checksum;
  lutloom_box_parser_state parser;
  lutloom_box_grade_state grades[2];
} lutloom_box_driver;

// Fills `driver`, and verifies that the callbacks reach this box. It writes no register.
// `context` is passed to the callbacks.
lutloom_box_status lutloom_box_init(
    lutloom_box_driver *driver, lutloom_box_read_callback read_callback,
    lutloom_box_write_callback write_callback, void *context);

// Verifies the load file of `size` bytes at `file`, sends the tables that differ, and returns when
// its look is active. Bytes past the file's end are ignored.
lutloom_box_status lutloom_box_load(lutloom_box_driver *driver, const void *file, size_t size);

// These take a load file in pieces of any size. A pass is a call to lutloom_box_begin_check or
// lutloom_box_begin_load, a call to lutloom_box_feed for each piece, and one to lutloom_box_finish,
// which returns the pass's first error. A check accesses no register. A load switches only if the
// whole file was valid.
//
// A single-bank box shows writes to its cube, so it loads only the file that last passed a check.
// If that file is then damaged in the second pass, the box can remain in bypass.
lutloom_box_status lutloom_box_begin_check(lutloom_box_driver *driver);
lutloom_box_status lutloom_box_begin_load(lutloom_box_driver *driver);
lutloom_box_status lutloom_box_feed(lutloom_box_driver *driver, const void *piece, size_t size);
lutloom_box_status lutloom_box_finish(lutloom_box_driver *driver);

// These make the look a CDL followed by a cube, and return when it is active. Each keeps the other
// part if `driver` set the active look. Any other look, such as a load file's, is replaced whole,
// and the other part is then the identity. A CDL's slope and saturation must not be negative, and
// its power must be positive. To remove a cube, call lutloom_box_init and then set a CDL.
//
// A cube has 3 * point_count^3 values, as in a .cube file: R, G and B for each point, with the red
// index changing fastest. point_count is from 2 to LUTLOOM_BOX_CUBE_POINTS. Its inputs span 0..1.
// Values may be from -1 to 2, and the interpolated result is clamped to 0..1. For integers,
// `full_scale` is the value of 1.0, such as 4095.
lutloom_box_status lutloom_box_set_cdl(lutloom_box_driver *driver, const lutloom_box_cdl *cdl);
lutloom_box_status lutloom_box_set_cube(
    lutloom_box_driver *driver, const float *values, uint32_t point_count,
    lutloom_box_interpolation interpolation);
lutloom_box_status lutloom_box_set_cube_u16(
    lutloom_box_driver *driver, const uint16_t *values, uint32_t point_count, uint32_t full_scale,
    lutloom_box_interpolation interpolation);

// If `is_enabled` is not 0, the functions above return LUTLOOM_BOX_PENDING once they have sent a
// look, and the box raises `irq` when it switches.
lutloom_box_status lutloom_box_enable_interrupt(lutloom_box_driver *driver, int is_enabled);

// Lowers `irq`. Call it from the interrupt handler, and lutloom_box_poll afterwards.
void lutloom_box_clear_interrupt(const lutloom_box_driver *driver);

// Returns the outcome of the last look that was sent, without waiting: LUTLOOM_BOX_OK if it is
// active, LUTLOOM_BOX_PENDING, or LUTLOOM_BOX_ERROR_ABORTED.
lutloom_box_status lutloom_box_poll(const lutloom_box_driver *driver);

// Returns a short description of `status`.
const char *lutloom_box_get_status_text(lutloom_box_status status);

#ifdef __cplusplus
}
#endif

#endif
