// The driver of the live box lutloom_box. Its header describes each function.

#include "lutloom_box.h"

#include <float.h>

// @constants

// Registers and loads

static uint32_t read_register(const lutloom_box_driver *driver, uint32_t offset) {
  return driver->read_callback(driver->context, offset);
}

static void write_register(const lutloom_box_driver *driver, uint32_t offset, uint32_t value) {
  driver->write_callback(driver->context, offset, value);
}

static void read_window(const lutloom_box_driver *driver, uint32_t offset, uint8_t *bytes,
                        uint32_t byte_count) {
  for (uint32_t k = 0; k < byte_count; k++) {
    bytes[k] = (uint8_t)read_register(driver, WINDOW_BASE + 4 * (offset + k));
  }
}

// Reads the digest of the table `table_index` from the active directory.
static void read_digest(const lutloom_box_driver *driver, uint32_t table_index, uint8_t *digest) {
  read_window(driver, DIRECTORY_OFFSET + DIGEST_BYTES * table_index, digest, DIGEST_BYTES);
}

static uint32_t decode_little_endian(const uint8_t *bytes, uint32_t byte_count) {
  uint32_t value = 0;
  while (byte_count--) value = (value << 8) | bytes[byte_count];
  return value;
}

// Returns the box's CRC-32 of its active directory.
static uint32_t read_checksum(const lutloom_box_driver *driver) {
  uint8_t bytes[4];
  read_window(driver, CHECKSUM_OFFSET, bytes, 4);
  return decode_little_endian(bytes, 4);
}

// Returns zlib's CRC-32 `checksum`, extended by `bytes`. The CRC-32 of no bytes is 0.
static uint32_t update_crc32(uint32_t checksum, const uint8_t *bytes, uint32_t byte_count) {
  static const uint32_t nibble_remainders[16] = {
      0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4,
      0x4DB26158, 0x5005713C, 0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C,
      0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C};
  checksum = ~checksum;
  for (uint32_t k = 0; k < byte_count; k++) {
    checksum ^= bytes[k];
    checksum = (checksum >> 4) ^ nibble_remainders[checksum & 15];
    checksum = (checksum >> 4) ^ nibble_remainders[checksum & 15];
  }
  return ~checksum;
}

static int has_status_bit(const lutloom_box_driver *driver, uint32_t mask) {
  return (read_register(driver, CONTROL_REGISTER) & mask) != 0;
}

// Returns 1 once no switch is pending, or 0 after poll_limit further reads.
static int wait_for_switch(const lutloom_box_driver *driver) {
  for (uint32_t count = 0; has_status_bit(driver, STATUS_BUSY); count++) {
    if (count >= driver->poll_limit) return 0;
  }
  return 1;
}

static void select_table(lutloom_box_driver *driver, uint32_t table_index, uint32_t first_index) {
  driver->data_word = driver->data_byte_count = 0;
  write_register(driver, SELECT_REGISTER, (table_index << 16) | first_index);
}

// Appends `bytes` to the selected table. Up to three remain buffered until flush_data.
static void write_data(lutloom_box_driver *driver, const uint8_t *bytes, uint32_t byte_count) {
  for (uint32_t k = 0; k < byte_count; k++) {
    driver->data_word |= (uint32_t)bytes[k] << (8 * driver->data_byte_count);
    if (++driver->data_byte_count == 4) {
      write_register(driver, DATA_REGISTER, driver->data_word);
      driver->data_word = driver->data_byte_count = 0;
    }
  }
}

static void flush_data(lutloom_box_driver *driver) {
  for (; driver->data_byte_count; driver->data_byte_count--) {
    write_register(driver, BYTE_REGISTER, driver->data_word & 0xFF);
    driver->data_word >>= 8;
  }
}

// Writes `digest` to the directory. A load calls this once for every table, in order.
static void write_digest(lutloom_box_driver *driver, uint32_t table_index, const uint8_t *digest) {
  select_table(driver, TABLE_COUNT, DIGEST_BYTES * table_index);
  write_data(driver, digest, DIGEST_BYTES);
  driver->directory_checksum = update_crc32(driver->directory_checksum, digest, DIGEST_BYTES);
}

static lutloom_box_status open_transaction(lutloom_box_driver *driver) {
  driver->directory_checksum = 0;
  write_register(driver, CONTROL_REGISTER, CONTROL_BEGIN);
  return has_status_bit(driver, STATUS_OPEN) ? LUTLOOM_BOX_OK : LUTLOOM_BOX_ERROR_ABORTED;
}

// Switches a single-bank box to bypass, in which its cube can be written.
static lutloom_box_status enter_bypass(lutloom_box_driver *driver) {
  if (has_status_bit(driver, STATUS_BYPASS)) return LUTLOOM_BOX_OK;
  lutloom_box_status status = open_transaction(driver);
  if (status != LUTLOOM_BOX_OK) return status;
  // This switch must not look like the end of the load, so its interrupt is masked.
  if (driver->uses_interrupt) write_register(driver, IRQ_ENABLE_REGISTER, 0);
  select_table(driver, BYPASS_TABLE, 0);
  write_register(driver, BYTE_REGISTER, 1);
  write_register(driver, CONTROL_REGISTER, CONTROL_COMMIT);
  if (!wait_for_switch(driver)) {
    write_register(driver, CONTROL_REGISTER, CONTROL_BEGIN);  // This cancels a pending switch.
    status = LUTLOOM_BOX_ERROR_BUSY;
  } else {
    status = LUTLOOM_BOX_ERROR_ABORTED;
  }
  lutloom_box_clear_interrupt(driver);
  return has_status_bit(driver, STATUS_BYPASS) ? LUTLOOM_BOX_OK : status;
}

// Requests the switch, and waits for it unless the interrupt is enabled.
static lutloom_box_status commit_transaction(lutloom_box_driver *driver) {
  if (!has_status_bit(driver, STATUS_OPEN)) return LUTLOOM_BOX_ERROR_ABORTED;
  driver->committed_checksum = driver->directory_checksum;
  driver->has_committed = 1;
  if (driver->uses_interrupt) write_register(driver, IRQ_ENABLE_REGISTER, 1);  // A reset clears it.
  write_register(driver, CONTROL_REGISTER, CONTROL_COMMIT);
  if (driver->uses_interrupt) return LUTLOOM_BOX_PENDING;
  return wait_for_switch(driver) ? lutloom_box_poll(driver) : LUTLOOM_BOX_ERROR_TIMEOUT;
}

// Returns an error unless lutloom_box_init has succeeded for `driver`.
static lutloom_box_status check_connection(const lutloom_box_driver *driver) {
  if (!driver) return LUTLOOM_BOX_ERROR_ARGUMENT;
  return driver->is_connected ? LUTLOOM_BOX_OK : LUTLOOM_BOX_ERROR_WRONG_BOX;
}

lutloom_box_status lutloom_box_init(lutloom_box_driver *driver,
                                    lutloom_box_read_callback read_callback,
                                    lutloom_box_write_callback write_callback, void *context) {
  if (!driver) return LUTLOOM_BOX_ERROR_ARGUMENT;
  // The pointer is volatile so that the compiler does not replace this loop with memset.
  for (size_t k = 0; k < sizeof *driver; k++) ((volatile uint8_t *)driver)[k] = 0;
  if (!read_callback || !write_callback) return LUTLOOM_BOX_ERROR_ARGUMENT;
  driver->poll_limit = DEFAULT_POLL_LIMIT;
  driver->grade_limit_millicodes = 1000;
  driver->read_callback = read_callback;
  driver->write_callback = write_callback;
  driver->context = context;
  uint32_t checksum = 0;
  for (uint32_t offset = 0; offset < DESCRIPTION_BYTES; offset++) {
    uint8_t byte;
    read_window(driver, offset, &byte, 1);
    checksum = update_crc32(checksum, &byte, 1);
  }
  driver->is_connected = checksum == DESCRIPTION_CHECKSUM;
  return check_connection(driver);
}

lutloom_box_status lutloom_box_enable_interrupt(lutloom_box_driver *driver, int is_enabled) {
  lutloom_box_status status = check_connection(driver);
  if (status != LUTLOOM_BOX_OK) return status;
  driver->uses_interrupt = is_enabled != 0;
  lutloom_box_clear_interrupt(driver);
  write_register(driver, IRQ_ENABLE_REGISTER, is_enabled ? 1 : 0);
  return LUTLOOM_BOX_OK;
}

void lutloom_box_clear_interrupt(const lutloom_box_driver *driver) {
  if (check_connection(driver) == LUTLOOM_BOX_OK) write_register(driver, IRQ_STATUS_REGISTER, 1);
}

lutloom_box_status lutloom_box_poll(const lutloom_box_driver *driver) {
  lutloom_box_status status = check_connection(driver);
  if (status != LUTLOOM_BOX_OK) return status;
  if (has_status_bit(driver, STATUS_BUSY)) return LUTLOOM_BOX_PENDING;
  if (!driver->has_committed) return LUTLOOM_BOX_OK;
  // Only the directory reveals that a switch was cancelled.
  return read_checksum(driver) == driver->committed_checksum ? LUTLOOM_BOX_OK
                                                             : LUTLOOM_BOX_ERROR_ABORTED;
}

const char *lutloom_box_get_status_text(lutloom_box_status status) {
  switch (status) {
    case LUTLOOM_BOX_OK: return "success";
    case LUTLOOM_BOX_PENDING: return "the switch is pending";
    case LUTLOOM_BOX_ERROR_WRONG_BOX: return "the registers do not hold this box's description";
    case LUTLOOM_BOX_ERROR_ARGUMENT: return "an argument is null or out of range";
    case LUTLOOM_BOX_ERROR_UNSUPPORTED: return "the box's slots cannot hold this CDL or cube";
    case LUTLOOM_BOX_ERROR_DAMAGED: return "the load file is damaged";
    case LUTLOOM_BOX_ERROR_TRUNCATED: return "the load file is truncated";
    case LUTLOOM_BOX_ERROR_FORMAT: return "the load file has a later format";
    case LUTLOOM_BOX_ERROR_SHAPE: return "the load file is for another shape";
    case LUTLOOM_BOX_ERROR_SEQUENCE: return "no pass is open, or the load file was not checked";
    case LUTLOOM_BOX_ERROR_BUSY: return "no frame started, so nothing was sent";
    case LUTLOOM_BOX_ERROR_INACCURATE: return "the CDL and cube would exceed the error limit";
    case LUTLOOM_BOX_ERROR_SATURATION:
      return "the saturation needs a matrix slot, as in the shape curve,matrix,cube33,curve";
    case LUTLOOM_BOX_ERROR_TIMEOUT: return "the look was sent, but no frame has started";
    case LUTLOOM_BOX_ERROR_ABORTED: return "the load was aborted";
  }
  return "unknown status";
}
