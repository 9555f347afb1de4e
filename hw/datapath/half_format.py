"""The constants of the IEEE 754 half-float format. A look's ports use them without Amaranth."""

MAX_FINITE_HALF_CODE = 0x7BFF  # 65504
HALF_INFINITY_CODE = 0x7C00
HALF_SIGN_MASK = 0x8000
