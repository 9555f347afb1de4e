"""Holds the first bytes of the binary files that lutloom both writes and reads."""

LOAD_FILE_MAGIC = b"\x89LUTLOOM"
