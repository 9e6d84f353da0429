"""The largest inputs that are accepted. Each is far above real use and is checked before memory is taken."""

MIN_BOX = 8
MAX_BOX = 4096
MAX_MAP_SIDE = 1024
MAX_PARTICLES = 100_000_000
MAX_TABLE_BYTES = 64 * 2**30
MAX_LINE_BYTES = 16 * 2**20
MAX_COLUMNS = 1000
MAX_CS_HEADER_BYTES = 2**20
