"""Sizes well above real use, checked before anything large is allocated."""

MAX_FILE_BYTES = 512 * 2**20  # far above a checkpoint of the largest policy
MAX_CONFIG_BYTES = 16 * 2**20  # room for large matrices among an environment's arguments
MAX_NESTING = 64  # levels; far below where Python's recursion ends
MAX_PARAMETERS = 1_000_000  # a thousand times what these methods suit
MAX_DENSE_HESSIAN = 2_000  # parameters in one dense matrix
MAX_PROBE_VALUES = 100_000_000  # probes in one update times parameters
MAX_WORKERS = 1_024  # processes; more is a slip of the finger
MAX_VECTOR = 65_536  # sub-environments made from an id
MAX_EVALUATION_EPISODES = 10**7  # their returns still fit in memory
MAX_LOG_ROWS = 10**7  # nearly four months at one row a second
MAX_LOG_BYTES = 2 * 2**30  # room for that many rows of a wide export
