"""The stated limits on what an index takes. docs/formats.md lists them."""

MAX_DIMENSION = 65_536
MAX_ID_BYTES = 65_536
MAX_LINE_BYTES = 16 << 20
MAX_METADATA_BYTES = 16 << 20
MAX_METADATA_DEPTH = 32
MAX_METADATA_COLUMNS = 1_024
# A segment this small is one bucket, and needs no calibration.
SCANNED_WHOLE = 2048
