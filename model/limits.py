"""The largest input that is read. Each is well above what a real model needs."""

FILE_BYTES = 50 * 2**20
STATES = 200
GROUPS = 500
FLOWS = 2_000
PARAMETERS = 1_000
OUTPUT_TIMES = 1_000_001
OUTPUT_CELLS = 50_000_000  # times × groups × columns
TABLE_ROWS = 1_000_000
TABLE_CELLS = 5_000_000
FORMULA_LENGTH = 4_000
FORMULA_DEPTH = 100
NAME_LENGTH = 200
NESTING = 12
COUNT = 10**15  # whole numbers up to here are exact as floats
MAGNITUDE = 1e100
CURVE_CELLS = 400_000
