// The interpreter, and the instructions that are not elementwise operations.

// Each instruction prefetches this many pixels. An interleaved pixel has at most 24 bytes, so the
// input's step skips no cache line.
constexpr int PREFETCH_PIXELS = 16, INPUT_STEP = 2, LINE_WORDS = 64 / sizeof(word);

// Each instruction in `program` is a function's address, an argument count and the arguments.
// `planes` has the inputs, then the results. Returns false as soon as an instruction does.
EXPORT bool run_program(const word *program, char *arena, const Plane *planes, word input_count,
                        word plane_count, word pixel_count) {
  for (word start = 0; start < pixel_count; start += TILE_PIXELS) {
    const word count = pixel_count - start < TILE_PIXELS ? pixel_count - start : TILE_PIXELS;
    const Tile tile = {arena, planes, start, count};
    // Spreading the prefetches of the next tile overlaps them with the arithmetic.
    word ahead = start + TILE_PIXELS;
    const word prefetch_end = ahead + TILE_PIXELS < pixel_count ? ahead + TILE_PIXELS : 0;
    for (const word *next = program; next[0]; next += 2 + next[1], ahead += PREFETCH_PIXELS) {
      if (ahead < prefetch_end) {
#pragma GCC unroll 8
        for (int k = 0; k < PREFETCH_PIXELS; k += INPUT_STEP) {
          __builtin_prefetch(planes[0].data + (ahead + k) * planes[0].stride);
        }
        for (word p = input_count; p < plane_count; p++) {
#pragma GCC unroll 8
          for (int k = 0; k < PREFETCH_PIXELS; k += LINE_WORDS) {
            __builtin_prefetch((word *)planes[p].data + ahead + k);
          }
        }
      }
      if (!((bool (*)(const Tile &, const word *))next[0])(tile, next + 2)) return false;
    }
  }
  return true;
}

// A constant lies at a negative offset, and holds only the vectors of one unrolled iteration.
template <class T> struct Operand {
  const T *vectors;
  word step;
  Operand(const Tile &tile, word offset)
      : vectors((T *)(tile.arena + offset)), step(offset < 0 ? 0 : UNROLL_COUNT) {}
};

template <class Result, class Function, class... T>
INLINE bool map_tile(Function function, Result *__restrict y, Operand<T>... x) {
  for (const Result *end = y + VECTOR_COUNT; y < end; y += UNROLL_COUNT) {
#pragma GCC unroll 8
    for (int k = 0; k < UNROLL_COUNT; k++) store(y[k], function(x.vectors[k]...));
    ((x.vectors += x.step), ...);
  }
  return true;
}

template <class T> INLINE void copy_elements(const char *x, word stride, word count, word *y) {
#pragma GCC unroll 8
  for (word i = 0; i < count; i++, x += stride) {
    T value;
    __builtin_memcpy(&value, x, sizeof value);
    y[i] = value;
  }
}

// Arguments: the buffer and the plane, whose format is as `PLANE_FORMATS` in kernel.py defines it.
// A short tile is padded with its first pixel.
INSTRUCTION(load_plane) {
  const Plane plane = tile.planes[arguments[1]];
  const char *x = plane.data + tile.start * plane.stride;
  word *y = BUFFER(word, 0), count = tile.count;
  if (plane.format == 1) copy_elements<unsigned char>(x, plane.stride, count, y);
  else if (plane.format == 2) copy_elements<unsigned short>(x, plane.stride, count, y);
  else if (plane.format == 3) copy_elements<int>(x, plane.stride, count, y);
  else if (plane.stride != sizeof(word)) copy_elements<word>(x, plane.stride, count, y);
  else __builtin_memcpy(y, x, count * sizeof(word));
  for (word i = count; i < TILE_PIXELS; i++) y[i] = y[0];
  return true;
}

// Arguments: the buffer and the plane, which is contiguous.
INSTRUCTION(store_plane) {
  word *y = (word *)tile.planes[arguments[1]].data + tile.start;
  __builtin_memcpy(y, BUFFER(word, 0), tile.count * sizeof(word));
  return true;
}

// Arguments: the buffer, and the lowest and the highest value that it may hold.
INSTRUCTION(check_range) {
  const Words *x = BUFFER(Words, 0);
  Words signs = {};
#pragma GCC unroll 4
  for (int i = 0; i < 2 * VECTOR_COUNT; i++) signs |= (x[i] - arguments[1]) | (arguments[2] - x[i]);
  for (int i = 1; i < LANE_COUNT / 2; i++) signs[0] |= signs[i];
  return signs[0] >= 0;
}

// Arguments: the table, the addresses and the result. Most processors gather more slowly than this.
INSTRUCTION(read_column) {
  const int *table = (const int *)arguments[0], *addresses = BUFFER(int, 1);
  int *__restrict y = BUFFER(int, 2);
#pragma GCC unroll 8
  for (int i = 0; i < TILE_PIXELS; i++) y[i] = table[addresses[i]];
  return true;
}

typedef int Row __attribute__((vector_size(16), aligned(4)));
#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, Int{__VA_ARGS__})
#endif

// With AVX2, a vector holds the rows of two pixels, and both of its halves are shuffled alike.
#ifdef __AVX2__
#define LANES(k, half) (k + (k & 4) + 4 * half)
#define HALF(i, j, k, l, half) LANES(i, half), LANES(j, half), LANES(k, half), LANES(l, half)
#define SHUFFLE_ROWS(a, b, ...) SHUFFLE(a, b, HALF(__VA_ARGS__, 0), HALF(__VA_ARGS__, 1))
INLINE Int load_rows(const Row *table, const int *addresses) {
  Int y;
  asm("vmovdqu %1, %x0; vinserti128 $1, %2, %0, %0"
      : "=&x"(y) : "m"(table[addresses[0]]), "m"(table[addresses[4]]));
  return y;
}
#else
#define SHUFFLE_ROWS SHUFFLE
INLINE Int load_rows(const Row *table, const int *addresses) { return table[addresses[0]]; }
#endif

// Arguments: a table with rows of four entries, the addresses, and a result for each column.
template <int column_count> INLINE bool read_columns(const Tile &tile, const word *arguments) {
  const Row *table = (const Row *)arguments[0];
  const int *x = BUFFER(int, 1);
  Int *y0 = BUFFER(Int, 2), *y1 = BUFFER(Int, 3);
  Int *y2 = column_count > 2 ? BUFFER(Int, 4) : 0, *y3 = column_count > 3 ? BUFFER(Int, 5) : 0;
  for (int i = 0; i < VECTOR_COUNT; i++, x += LANE_COUNT) {
    const Int a = load_rows(table, x), b = load_rows(table, x + 1);
    const Int c = load_rows(table, x + 2), d = load_rows(table, x + 3);
    const Int ab_low = SHUFFLE_ROWS(a, b, 0, 4, 1, 5), ab_high = SHUFFLE_ROWS(a, b, 2, 6, 3, 7);
    const Int cd_low = SHUFFLE_ROWS(c, d, 0, 4, 1, 5), cd_high = SHUFFLE_ROWS(c, d, 2, 6, 3, 7);
    y0[i] = SHUFFLE_ROWS(ab_low, cd_low, 0, 1, 4, 5);
    y1[i] = SHUFFLE_ROWS(ab_low, cd_low, 2, 3, 6, 7);
    if (column_count > 2) y2[i] = SHUFFLE_ROWS(ab_high, cd_high, 0, 1, 4, 5);
    if (column_count > 3) y3[i] = SHUFFLE_ROWS(ab_high, cd_high, 2, 3, 6, 7);
  }
  return true;
}
INSTRUCTION(read_2_columns) { return read_columns<2>(tile, arguments); }
INSTRUCTION(read_3_columns) { return read_columns<3>(tile, arguments); }
INSTRUCTION(read_4_columns) { return read_columns<4>(tile, arguments); }

// Arguments: a table of 8 entries, the addresses and the result.
INSTRUCTION(read_short_column) {
#ifdef __AVX2__
  Int table;
  __builtin_memcpy(&table, (const void *)arguments[0], sizeof table);
  const Int *addresses = BUFFER(Int, 1);
  Int *y = BUFFER(Int, 2);
#pragma GCC unroll 4
  for (int i = 0; i < VECTOR_COUNT; i++) y[i] = __builtin_ia32_permvarsi256(table, addresses[i]);
  return true;
#else
  return read_column(tile, arguments);
#endif
}

// This is the start of numpy's `ufunc_call_info`.
struct UfuncLoop {
  int (*run)(void *context, char *const *data, const word *count, const word *strides, void *extra);
  void *context, *extra;
};

// Arguments: the loop, the number of its buffers, and the buffers with the result last.
INSTRUCTION(call_ufunc) {
  const UfuncLoop &loop = *(const UfuncLoop *)arguments[0];
  char *data[3];
  word strides[3], count = TILE_PIXELS;
  for (int k = 0; k < arguments[1]; k++) {
    data[k] = BUFFER(char, 2 + k);
    strides[k] = arguments[2 + k] < 0 ? 0 : sizeof(double);
  }
  return loop.run(loop.context, data, &count, strides, loop.extra) == 0;
}
