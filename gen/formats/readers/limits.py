"""The limits on a look file. Each exceeds real use, and is checked before memory is allocated."""

MAX_FILE_BYTES = 256 << 20
MAX_LINE_CHARACTERS = 16 << 20
MAX_CUBE_POINTS = 160  # on one axis
MAX_CURVE_ENTRIES = 1 << 20
MAX_NODES = 1000
MAX_LOOK_ENTRIES = 1 << 23  # in all the tables of a look: two cubes of the largest size
MAX_HEADER_LINES = 100_000  # of a LUT file, apart from its table and comments
MAX_LIST_LINES = 250_000  # of an EDL, ALE or FLEx file
MAX_LIST_LINE_CHARACTERS = 1 << 16
MAX_XML_ITEMS = 500_000  # tags, attributes and comments
MAX_XML_ATTRIBUTES = 1000  # of one element
MAX_XML_DEPTH = 64
MAX_WARNINGS = 20  # for one file; the rest are dropped
