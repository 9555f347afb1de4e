// Load files

enum { NO_PASS, CHECK_PASS, LOAD_PASS };
enum { HEADER_SECTION, METADATA_SECTION, TABLE_HEADER_SECTION, TABLE_DATA_SECTION, END_SECTION };

// The byte offsets of the fields in a file's header, and its size.
enum {
  FORMAT_FIELD = 8,
  FILE_BYTES_FIELD = 12,
  SHAPE_CHECKSUM_FIELD = 16,
  MAX_ERROR_FIELD = 20,
  FLAGS_FIELD = 24,
  TABLE_COUNT_FIELD = 26,
  METADATA_BYTES_FIELD = 28,
  BODY_CHECKSUM_FIELD = 32,
  HEADER_CHECKSUM_FIELD = 36,
  HEADER_BYTES = 40
};
// The same for the header of a table.
enum { FIRST_INDEX_FIELD = 0, DATA_BYTES_FIELD = 4, DIGEST_FIELD = 8, TABLE_HEADER_BYTES = 16 };

static int are_bytes_equal(const uint8_t *first, const uint8_t *second, uint32_t byte_count) {
  while (byte_count--) {
    if (first[byte_count] != second[byte_count]) return 0;
  }
  return 1;
}

static void start_section(lutloom_box_parser_state *parser, int section, uint32_t byte_count) {
  parser->section = section;
  parser->section_bytes = byte_count;
  parser->section_offset = 0;
}

static uint32_t get_header_field(const lutloom_box_parser_state *parser, uint32_t offset,
                                 uint32_t byte_count) {
  return decode_little_endian(parser->header + offset, byte_count);
}

// Returns the CRC-32 of the active digests of the single-bank tables.
static uint32_t read_single_bank_checksum(const lutloom_box_driver *driver) {
  uint32_t checksum = 0;
  for (uint32_t table_index = 0; table_index < TABLE_COUNT; table_index++) {
    uint8_t digest[DIGEST_BYTES];
    if (!is_single_bank[table_index]) continue;
    read_digest(driver, table_index, digest);
    checksum = update_crc32(checksum, digest, DIGEST_BYTES);
  }
  return checksum;
}

// Prepares the box for the tables of the file whose valid header has just been parsed.
static lutloom_box_status open_file_transaction(lutloom_box_driver *driver) {
  lutloom_box_parser_state *parser = &driver->parser;
  if (LUTLOOM_BOX_SINGLE_BANK && parser->expected_checksum != driver->checked_file_checksum) {
    return LUTLOOM_BOX_ERROR_SEQUENCE;
  }
  if (!wait_for_switch(driver)) return LUTLOOM_BOX_ERROR_BUSY;
  if (read_single_bank_checksum(driver) != driver->checked_single_bank_checksum) {
    lutloom_box_status status = enter_bypass(driver);
    if (status != LUTLOOM_BOX_OK) return status;
    parser->is_bypassed = 1;
  }
  return open_transaction(driver);
}

static lutloom_box_status parse_file_header(lutloom_box_driver *driver) {
  lutloom_box_parser_state *parser = &driver->parser;
  uint32_t checksum = update_crc32(0, parser->header, HEADER_CHECKSUM_FIELD);
  uint32_t file_bytes = get_header_field(parser, FILE_BYTES_FIELD, 4);
  if (!are_bytes_equal(parser->header, load_file_magic, sizeof load_file_magic) ||
      checksum != get_header_field(parser, HEADER_CHECKSUM_FIELD, 4)) {
    return LUTLOOM_BOX_ERROR_DAMAGED;
  }
  if (get_header_field(parser, FORMAT_FIELD, 4) != LOAD_FILE_FORMAT) {
    return LUTLOOM_BOX_ERROR_FORMAT;
  }
  if (get_header_field(parser, SHAPE_CHECKSUM_FIELD, 4) != SHAPE_CHECKSUM ||
      get_header_field(parser, TABLE_COUNT_FIELD, 2) != TABLE_COUNT) {
    return LUTLOOM_BOX_ERROR_SHAPE;
  }
  if (file_bytes <= HEADER_BYTES) return LUTLOOM_BOX_ERROR_DAMAGED;
  parser->remaining_bytes = file_bytes - HEADER_BYTES;
  parser->expected_checksum = get_header_field(parser, BODY_CHECKSUM_FIELD, 4);
  start_section(parser, METADATA_SECTION, get_header_field(parser, METADATA_BYTES_FIELD, 4));
  return parser->pass == LOAD_PASS ? open_file_transaction(driver) : LUTLOOM_BOX_OK;
}

// Handles the header of a table. It overwrites only the first fields of the file's header.
static void parse_table_header(lutloom_box_driver *driver) {
  lutloom_box_parser_state *parser = &driver->parser;
  const uint8_t *digest = parser->header + DIGEST_FIELD;
  start_section(parser, TABLE_DATA_SECTION, get_header_field(parser, DATA_BYTES_FIELD, 4));
  if (is_single_bank[parser->table_index]) {
    parser->single_bank_checksum = update_crc32(parser->single_bank_checksum, digest, DIGEST_BYTES);
  }
  parser->is_table_sent = 0;
  if (parser->pass != LOAD_PASS) return;

  uint8_t active_digest[DIGEST_BYTES];
  read_digest(driver, parser->table_index, active_digest);
  parser->is_table_sent = is_single_bank[parser->table_index]
                              ? parser->is_bypassed
                              : !are_bytes_equal(digest, active_digest, DIGEST_BYTES);
  write_digest(driver, parser->table_index, digest);
  if (parser->is_table_sent) {
    select_table(driver, parser->table_index, get_header_field(parser, FIRST_INDEX_FIELD, 2));
  }
}

// Acts on the section that has just ended, and starts the next one.
static lutloom_box_status end_section(lutloom_box_driver *driver) {
  lutloom_box_parser_state *parser = &driver->parser;
  if (parser->section == HEADER_SECTION) return parse_file_header(driver);
  if (parser->section == TABLE_HEADER_SECTION) {
    parse_table_header(driver);
    return LUTLOOM_BOX_OK;
  }
  if (parser->section == TABLE_DATA_SECTION) {
    if (parser->is_table_sent) flush_data(driver);
    parser->table_index++;
  }
  if (parser->table_index < TABLE_COUNT) {
    start_section(parser, TABLE_HEADER_SECTION, TABLE_HEADER_BYTES);
    return LUTLOOM_BOX_OK;
  }
  parser->section = END_SECTION;
  return parser->remaining_bytes || parser->checksum != parser->expected_checksum
             ? LUTLOOM_BOX_ERROR_DAMAGED
             : LUTLOOM_BOX_OK;
}

// Parses `bytes`, which lie within the current section.
static lutloom_box_status parse_bytes(lutloom_box_driver *driver, const uint8_t *bytes,
                                      uint32_t byte_count) {
  lutloom_box_parser_state *parser = &driver->parser;
  if (parser->section != HEADER_SECTION) {
    parser->checksum = update_crc32(parser->checksum, bytes, byte_count);
    parser->remaining_bytes -= byte_count;
  }
  if (parser->section == HEADER_SECTION || parser->section == TABLE_HEADER_SECTION) {
    for (uint32_t k = 0; k < byte_count; k++) parser->header[parser->section_offset + k] = bytes[k];
  } else if (parser->section == TABLE_DATA_SECTION && parser->is_table_sent) {
    write_data(driver, bytes, byte_count);
  }
  parser->section_offset += byte_count;
  if (parser->section_offset < parser->section_bytes) return LUTLOOM_BOX_OK;

  lutloom_box_status status = end_section(driver);
  if (status != LUTLOOM_BOX_OK || parser->section == END_SECTION) return status;
  // No section is empty, and each lies within the file.
  return !parser->section_bytes || parser->section_bytes > parser->remaining_bytes
             ? LUTLOOM_BOX_ERROR_DAMAGED
             : LUTLOOM_BOX_OK;
}

// Returns the pass's status. After the switch to bypass, a fault in the file has changed the look.
static lutloom_box_status get_pass_status(const lutloom_box_parser_state *parser) {
  return parser->status != LUTLOOM_BOX_OK && parser->is_bypassed ? LUTLOOM_BOX_ERROR_ABORTED
                                                                 : parser->status;
}

static lutloom_box_status start_pass(lutloom_box_driver *driver, int pass) {
  lutloom_box_status status = check_connection(driver);
  if (status != LUTLOOM_BOX_OK) return status;
  lutloom_box_parser_state *parser = &driver->parser;
  if (pass == CHECK_PASS) {
    driver->has_checked_file = 0;
  } else if (LUTLOOM_BOX_SINGLE_BANK && !driver->has_checked_file) {
    status = LUTLOOM_BOX_ERROR_SEQUENCE;
  }
  parser->pass = pass;
  parser->status = status;
  parser->is_bypassed = 0;
  parser->table_index = parser->checksum = parser->single_bank_checksum = 0;
  start_section(parser, HEADER_SECTION, HEADER_BYTES);
  return status;
}

// Returns an error unless a pass over a load file is open.
static lutloom_box_status check_pass(const lutloom_box_driver *driver) {
  lutloom_box_status status = check_connection(driver);
  if (status != LUTLOOM_BOX_OK) return status;
  return driver->parser.pass == NO_PASS ? LUTLOOM_BOX_ERROR_SEQUENCE : LUTLOOM_BOX_OK;
}

lutloom_box_status lutloom_box_begin_check(lutloom_box_driver *driver) {
  return start_pass(driver, CHECK_PASS);
}

lutloom_box_status lutloom_box_begin_load(lutloom_box_driver *driver) {
  return start_pass(driver, LOAD_PASS);
}

lutloom_box_status lutloom_box_feed(lutloom_box_driver *driver, const void *piece, size_t size) {
  lutloom_box_status status = check_pass(driver);
  if (status != LUTLOOM_BOX_OK) return status;
  lutloom_box_parser_state *parser = &driver->parser;
  const uint8_t *bytes = (const uint8_t *)piece;
  if (size && !bytes) parser->status = LUTLOOM_BOX_ERROR_ARGUMENT;
  while (size && parser->status == LUTLOOM_BOX_OK && parser->section != END_SECTION) {
    uint32_t byte_count = parser->section_bytes - parser->section_offset;
    if (byte_count > size) byte_count = (uint32_t)size;
    parser->status = parse_bytes(driver, bytes, byte_count);
    bytes += byte_count;
    size -= byte_count;
  }
  return get_pass_status(parser);
}

lutloom_box_status lutloom_box_finish(lutloom_box_driver *driver) {
  lutloom_box_status status = check_pass(driver);
  if (status != LUTLOOM_BOX_OK) return status;
  lutloom_box_parser_state *parser = &driver->parser;
  int pass = parser->pass;
  parser->pass = NO_PASS;
  if (parser->status == LUTLOOM_BOX_OK && parser->section != END_SECTION) {
    parser->status = LUTLOOM_BOX_ERROR_TRUNCATED;
  }
  if (parser->status != LUTLOOM_BOX_OK) return get_pass_status(parser);

  driver->max_error_millicodes = get_header_field(parser, MAX_ERROR_FIELD, 4);
  driver->is_error_sampled = (get_header_field(parser, FLAGS_FIELD, 2) & SAMPLED_FLAG) != 0;
  if (pass == LOAD_PASS) return commit_transaction(driver);
  driver->has_checked_file = 1;
  driver->checked_file_checksum = parser->checksum;
  driver->checked_single_bank_checksum = parser->single_bank_checksum;
  return LUTLOOM_BOX_OK;
}

lutloom_box_status lutloom_box_load(lutloom_box_driver *driver, const void *file, size_t size) {
  lutloom_box_status status = LUTLOOM_BOX_OK;
  for (int pass = CHECK_PASS; pass <= LOAD_PASS && status == LUTLOOM_BOX_OK; pass++) {
    start_pass(driver, pass);
    lutloom_box_feed(driver, file, size);
    status = lutloom_box_finish(driver);
  }
  return status;
}
