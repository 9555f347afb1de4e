// The elementwise operations of a graph, on SIMD vectors. `graph.py` lists their signatures.
//
// `Int` holds 32-bit lanes. `Long` and `Real` hold as many 64-bit lanes in two vectors, one for the
// even lanes and one for the odd, so that no conversion moves data across a vector. A comparison
// gives a mask, which is -1 where it holds and 0 elsewhere.
#define INLINE static inline __attribute__((always_inline))
#ifdef __AVX2__
#define VECTOR __attribute__((vector_size(32)))
#else
#define VECTOR __attribute__((vector_size(16)))
#endif

typedef long long word;
typedef int Int VECTOR;
typedef float Floats VECTOR;
typedef word Words VECTOR;
typedef unsigned long long Bits VECTOR;
typedef double Doubles VECTOR;
template <class T> struct Pair { T even, odd; };
typedef Pair<Words> Long;
typedef Pair<Doubles> Real;

#define UNARY(name, T, expression) \
  INLINE T name(T a) { return (T)(expression); } \
  INLINE Pair<T> name(Pair<T> a) { return {name(a.even), name(a.odd)}; }
#define BINARY(name, Result, T, expression) \
  INLINE Result name(T a, T b) { return (Result)(expression); } \
  INLINE Pair<Result> name(Pair<T> a, Pair<T> b) { \
    return {name(a.even, b.even), name(a.odd, b.odd)}; \
  }
#define INTEGER(name, expression) \
  INLINE Int name(Int a, Int b) { return expression; } \
  BINARY(name, Words, Words, expression)
#define ARITHMETIC(name, expression) \
  INTEGER(name, expression) BINARY(name, Doubles, Doubles, expression)
#define COMPARISON(name, expression) \
  INTEGER(name, expression) BINARY(name, Words, Doubles, expression)

// GCC would assign a whole pair through the stack.
INLINE void store(Int &y, Int x) { y = x; }
template <class T> INLINE void store(Pair<T> &y, Pair<T> x) { y.even = x.even, y.odd = x.odd; }

// Each takes the bit pattern of its value.
INLINE Int broadcast_Int(word x) { return Int{} + (int)x; }
INLINE Long broadcast_Long(word x) { return {Words{} + x, Words{} + x}; }
INLINE Real broadcast_Real(word x) { return {(Doubles)(Words{} + x), (Doubles)(Words{} + x)}; }

ARITHMETIC(add, a + b)
ARITHMETIC(subtract, a - b)
ARITHMETIC(multiply, a * b)
INTEGER(larger, a > b ? a : b)
INTEGER(smaller, a < b ? a : b)
#ifdef __AVX2__  // For NaN, both functions give `b`.
BINARY(larger, Doubles, Doubles, __builtin_ia32_maxpd256(a, b))
BINARY(smaller, Doubles, Doubles, __builtin_ia32_minpd256(a, b))
#else
BINARY(larger, Doubles, Doubles, a > b ? a : b)
BINARY(smaller, Doubles, Doubles, a < b ? a : b)
#endif
COMPARISON(greater, a > b)
COMPARISON(greater_equal, a >= b)
COMPARISON(equal, a == b)
INTEGER(bitwise_and, a & b)
INTEGER(bitwise_or, a | b)
INTEGER(bitwise_xor, a ^ b)
INTEGER(left_shift, a << b)
INTEGER(right_shift, a >> b)
BINARY(logical_shift, Words, Words, (Bits)a >> (Bits)b)
BINARY(divide, Doubles, Doubles, a / b)
BINARY(copysign, Doubles, Doubles, (((Bits)a << 1) >> 1) | ((Bits)b & (1ULL << 63)))

INLINE Int clamp(Int x, Int low, Int high) { return smaller(larger(x, low), high); }
#ifdef __AVX2__
INLINE Int choose(Int mask, Int a, Int b) {
  Int y;  // For the built-in function, GCC would first compare the mask with 0.
  asm("vblendvps %3, %2, %1, %0" : "=x"(y) : "x"(b), "x"(a), "x"(mask));
  return y;
}
#else
INLINE Int choose(Int mask, Int a, Int b) { return (mask & a) | (~mask & b); }
#endif
template <class T> INLINE Pair<T> choose(Long mask, Pair<T> a, Pair<T> b) {
  return {(T)choose((Int)mask.even, (Int)a.even, (Int)b.even),
          (T)choose((Int)mask.odd, (Int)a.odd, (Int)b.odd)};
}

// These convert between the lane widths.
INLINE Words get_odd_lanes(Int x) { return (Words)((Bits)x >> 32); }
#ifdef __AVX2__
INLINE Words join_halves(Words low, Words high) {
  return (Words)__builtin_ia32_pblendd256((Int)low, (Int)high, 0xAA);
}
INLINE Words multiply_low_halves(Words a, Words b) {
  return (Words)__builtin_ia32_pmuldq256((Int)a, (Int)b);
}
UNARY(sqrt, Doubles, __builtin_ia32_sqrtpd256(a))
#else
INLINE Words join_halves(Words low, Words high) {
  return (low & 0xFFFFFFFFLL) | (high & ~0xFFFFFFFFLL);
}
INLINE Words multiply_low_halves(Words a, Words b) {
  return Words{(word)(int)a[0] * (int)b[0], (word)(int)a[1] * (int)b[1]};
}
UNARY(sqrt, Doubles, (Doubles{__builtin_sqrt(a[0]), __builtin_sqrt(a[1])}))
#endif
INLINE Int narrow(Long x) { return (Int)join_halves(x.even, x.odd << 32); }
INLINE Long join(Int low, Int high) {
  return {join_halves((Words)low, (Words)high << 32), join_halves(get_odd_lanes(low), (Words)high)};
}
INLINE Long widen(Int x) { return join(x, x >> 31); }
INLINE Long multiply_wide(Int a, Int b) {
  return {multiply_low_halves((Words)a, (Words)b),
          multiply_low_halves(get_odd_lanes(a), get_odd_lanes(b))};
}
INLINE Int shift_and_narrow(Long x, Long count) { return narrow(logical_shift(x, count)); }
INLINE Int multiply_and_narrow(Int a, Int b, Long count) {
  return shift_and_narrow(multiply_wide(a, b), count);
}

// The bit length of a non-negative x. Clearing lower bits keeps the float from rounding up.
INLINE Int bit_length(Int x) {
  return larger(((Int)__builtin_convertvector(x & ~(x >> 8), Floats) >> 23) - 126, Int{});
}

// Adding this leaves a double no bits for a fraction, so the nearest integer is in its low bits.
constexpr double ROUNDING_BIAS = 0x1.8p52;
constexpr word ROUNDING_BIAS_BITS = 0x4338LL << 48;
constexpr int MANTISSA_BITS = 52;

INLINE Doubles to_doubles(Words x) { return (Doubles)(x + ROUNDING_BIAS_BITS) - ROUNDING_BIAS; }
INLINE Words floor_to_words(Doubles x) {
  const Doubles biased = x + ROUNDING_BIAS;
  return (Words)biased + (Words)(biased - ROUNDING_BIAS > x);
}
INLINE Real reinterpret(Long x) { return {(Doubles)x.even, (Doubles)x.odd}; }
INLINE Real to_real(Int x) { return {to_doubles(widen(x).even), to_doubles(widen(x).odd)}; }
INLINE Int floor_to_int(Real x) { return narrow({floor_to_words(x.even), floor_to_words(x.odd)}); }

// The functions of libm do not vectorise, and are more accurate than an approximate trace needs.
// The error of these is at most 1e-12 * max(1, |true value|).
INLINE Doubles approximate_exp(Doubles x) {
  x = smaller(Doubles{} + 700, larger(Doubles{} - 700, x));
  const Doubles octaves = x * 1.4426950408889634 + ROUNDING_BIAS;
  const Doubles r = x - (octaves - ROUNDING_BIAS) * 0.6931471805599453;
  double term = 1.0 / 3628800;  // Taylor's series, from degree 10 down
  Doubles y = Doubles{} + term;
#pragma GCC unroll 16
  for (int k = 10; k > 0; k--) y = (term *= k) + y * r;
  return y * (Doubles)(((Words)octaves + 1023) << MANTISSA_BITS);
}

// The series of atanh(t) for a `sign` of 1, and of atan(t) for -1.
template <int terms> INLINE Doubles sum_odd_series(Doubles t, double sign) {
  const Doubles square = sign * t * t;
  Doubles y = Doubles{} + 1.0 / (2 * terms - 1);
#pragma GCC unroll 16
  for (int k = terms - 1; k > 0; k--) y = 1.0 / (2 * k - 1) + y * square;
  return y * t;
}

INLINE Doubles approximate_log(Doubles x) {
  constexpr word ONE = 0x3FFLL << MANTISSA_BITS, SQRT_HALF = 0x3FE6A09E667F3BCD;
  const Words bits = (Words)larger(x, Doubles{} + 1e-300);
  const Words biased_exponent = (Words)((Bits)(bits + (ONE - SQRT_HALF)) >> MANTISSA_BITS);
  const Doubles mantissa = (Doubles)(bits + ONE - (biased_exponent << MANTISSA_BITS));
  return to_doubles(biased_exponent - 1023) * 0.6931471805599453
         + 2 * sum_odd_series<7>((mantissa - 1) / (mantissa + 1), 1);
}

constexpr double PI = 3.141592653589793;

INLINE Doubles approximate_cos(Doubles x) {
  const Doubles turns = x * (0.5 / PI), phase = turns - ((turns + ROUNDING_BIAS) - ROUNDING_BIAS);
  const Doubles t = 2 * PI * (0.25 - copysign(phase, Doubles{}));
  double term = 1.0 / 355687428096000;  // the sine's series, from degree 17 down
  Doubles y = Doubles{} + term;
#pragma GCC unroll 16
  for (int k = 17; k > 1; k -= 2) y = (term *= k * (k - 1)) - y * (t * t);
  return y * t;
}

INLINE Doubles approximate_arctan(Doubles x) {
  const double tangent = 0.41421356237309503;  // tan(pi / 8)
  const Doubles zero = {}, magnitude = copysign(x, zero);
  const auto is_large = magnitude * tangent > 1, is_medium = magnitude > tangent;
  const Doubles numerator = is_large ? zero - 1 : is_medium ? magnitude - 1 : magnitude;
  const Doubles denominator = is_large ? magnitude : is_medium ? magnitude + 1 : zero + 1;
  return copysign((is_large ? zero + PI / 2 : is_medium ? zero + PI / 4 : zero)
                  + sum_odd_series<14>(numerator / denominator, -1), x);
}

UNARY(fast_exp, Doubles, approximate_exp(a))
UNARY(fast_log, Doubles, approximate_log(a))
UNARY(fast_cos, Doubles, approximate_cos(a))
UNARY(fast_arctan, Doubles, approximate_arctan(a))

// An instruction processes one tile of pixels, in buffers at byte offsets from `arena`.
struct Plane { char *data; word stride, format; };
struct Tile { char *arena; const Plane *planes; word start, count; };
constexpr int LANE_COUNT = sizeof(Int) / sizeof(int), VECTOR_COUNT = TILE_PIXELS / LANE_COUNT;
#define EXPORT extern "C" __attribute__((visibility("default")))
#define INSTRUCTION(name) EXPORT bool name(const Tile &tile, const word *__restrict arguments)
#define BUFFER(T, index) ((T *)(tile.arena + arguments[index]))
