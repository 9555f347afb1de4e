// Tables that the driver computes. The directory needs the SHA-256 of each.

typedef struct {
  uint32_t state[8], block[16], byte_count;
} sha256_context;

static uint32_t rotate_right(uint32_t word, int bit_count) {
  return (word >> bit_count) | (word << (32 - bit_count));
}

// Applies the compression function of FIPS 180-4 to the full block.
static void compress_block(sha256_context *hash) {
  uint32_t v[8], *w = hash->block;  // The message schedule overwrites the block.
  for (int k = 0; k < 8; k++) v[k] = hash->state[k];
  for (int t = 0; t < 64; t++) {
    if (t >= 16) {
      uint32_t x = w[(t + 1) & 15], y = w[(t + 14) & 15];
      w[t & 15] += (rotate_right(x, 7) ^ rotate_right(x, 18) ^ (x >> 3)) + w[(t + 9) & 15] +
                   (rotate_right(y, 17) ^ rotate_right(y, 19) ^ (y >> 10));
    }
    uint32_t a = v[0], e = v[4];
    uint32_t t1 = v[7] + (rotate_right(e, 6) ^ rotate_right(e, 11) ^ rotate_right(e, 25)) +
                  ((e & v[5]) ^ (~e & v[6])) + sha256_round_constants[t] + w[t & 15];
    uint32_t t2 = (rotate_right(a, 2) ^ rotate_right(a, 13) ^ rotate_right(a, 22)) +
                  ((a & v[1]) ^ (a & v[2]) ^ (v[1] & v[2]));
    v[7] = v[6], v[6] = v[5], v[5] = e, v[4] = v[3] + t1;
    v[3] = v[2], v[2] = v[1], v[1] = a, v[0] = t1 + t2;
  }
  for (int k = 0; k < 8; k++) hash->state[k] += v[k];
}

static void hash_byte(sha256_context *hash, uint8_t byte) {
  uint32_t *word = &hash->block[(hash->byte_count / 4) % 16];
  *word = hash->byte_count % 4 ? (*word << 8) | byte : byte;
  if (++hash->byte_count % 64 == 0) compress_block(hash);
}

// Pads the message, and stores the first DIGEST_BYTES bytes of its hash in `digest`.
static void compute_digest(sha256_context *hash, uint8_t *digest) {
  uint64_t bit_count = (uint64_t)hash->byte_count * 8;
  hash_byte(hash, 0x80);
  while (hash->byte_count % 64 != 56) hash_byte(hash, 0);
  for (int shift = 56; shift >= 0; shift -= 8) hash_byte(hash, (uint8_t)(bit_count >> shift));
  for (uint32_t k = 0; k < DIGEST_BYTES; k++) {
    digest[k] = (uint8_t)(hash->state[k / 4] >> (24 - 8 * (k % 4)));
  }
}

// Writes the box's tables in order, each with its digest. In a dry run, it accesses no register.
typedef struct {
  lutloom_box_driver *driver;
  int is_dry_run;
  uint32_t table_index, entry_bits;
  uint8_t entry[MAX_ENTRY_BYTES];  // from the lowest byte
  sha256_context hash;
  double errors[3];  // the worst error of each channel's value after the slots so far, estimated
} table_writer;

// Starts the next table at the entry `first_index`.
static void open_table(table_writer *writer, uint32_t first_index) {
  for (int k = 0; k < 8; k++) writer->hash.state[k] = sha256_initial_state[k];
  writer->hash.byte_count = writer->entry_bits = 0;
  if (!writer->is_dry_run) select_table(writer->driver, writer->table_index, first_index);
}

// Appends the low `bit_count` bits of `value` to the current entry.
static void append_column(table_writer *writer, int64_t value, uint32_t bit_count) {
  uint32_t index = writer->entry_bits / 8, shift = writer->entry_bits % 8;
  uint64_t bits = ((uint64_t)value & (((uint64_t)1 << bit_count) - 1)) << shift;
  if (shift) bits |= writer->entry[index];
  writer->entry_bits += bit_count;
  for (; 8 * index < writer->entry_bits; bits >>= 8) writer->entry[index++] = (uint8_t)bits;
}

// Sends the current entry, from its highest byte.
static void write_entry(table_writer *writer) {
  for (uint32_t index = (writer->entry_bits + 7) / 8; index-- && !writer->is_dry_run;) {
    hash_byte(&writer->hash, writer->entry[index]);
    write_data(writer->driver, &writer->entry[index], 1);
  }
  writer->entry_bits = 0;
}

static void close_table(table_writer *writer) {
  if (!writer->is_dry_run) {
    uint8_t digest[DIGEST_BYTES];
    flush_data(writer->driver);
    compute_digest(&writer->hash, digest);
    write_digest(writer->driver, writer->table_index, digest);
  }
  writer->table_index++;
}

// Writes the next table, which has the single entry `value`.
static void write_scalar_table(table_writer *writer, int64_t value, uint32_t bit_count) {
  open_table(writer, 0);
  append_column(writer, value, bit_count);
  write_entry(writer);
  close_table(writer);
}

static double clamp_value(double value, double low, double high) {
  return value < low ? low : value > high ? high : value;
}

static double get_magnitude(double value) { return value < 0 ? -value : value; }

// Returns 2 to the power `exponent`, which is below 63.
static double get_power_of_two(uint32_t exponent) { return (double)((int64_t)1 << exponent); }

// Returns the integer nearest to `value`, whose magnitude is below 2^62.
static int64_t round_value(double value) { return (int64_t)(value + (value < 0 ? -0.5 : 0.5)); }

// Returns whether `value`, when rounded, fits a signed word of `bit_count` bits.
static int fits_signed_word(double value, uint32_t bit_count) {
  return get_magnitude(value) < get_power_of_two(bit_count - 1) - 1;
}

// Returns the word at the output of `slot` that is nearest to `value`.
static int64_t round_output(const slot_config *slot, double value) {
  return round_value(clamp_value(value, 0, (double)slot->max_output));
}
