"""The sizes of input that are accepted.

Each upper limit is far above real use. It is checked before memory is taken, so that a damaged header gives
a message and not a crash. `docs/limits.md` lists the limits for users.
"""

# The width of a particle image in pixels, and of a map in voxels.
MIN_BOX = 8
MAX_BOX = 4096
MAX_MAP_SIDE = 1024

# Particle tables: the number of rows, the file's size, and a STAR file's longest line and number of columns.
MAX_PARTICLES = 100_000_000
MAX_TABLE_BYTES = 64 * 2**30
MAX_LINE_BYTES = 16 * 2**20
MAX_COLUMNS = 1000
# The header of a cryoSPARC .cs file, which lists its fields.
MAX_CS_HEADER_BYTES = 2**20

# Atomic models: the size of the unpacked text, and the atoms, subunits and diameter of the whole assembly.
MAX_MODEL_BYTES = 512 * 2**20
MAX_MODEL_ATOMS = 20_000_000
MAX_MODEL_COPIES = 10_000
MAX_MODEL_DIAMETER_ANGSTROM = 3000

# The side of a map's voxel.
MIN_VOXEL_ANGSTROM = 0.01
MAX_VOXEL_ANGSTROM = 1000
