"""Sizes well above real use, checked before anything large is allocated."""

MAX_FILE_BYTES = 512 * 2**20
MAX_CONFIG_BYTES = 16 * 2**20
MAX_NESTING = 64
MAX_PARAMETERS = 1_000_000
MAX_DENSE_HESSIAN = 2_000  # parameters in one dense matrix
MAX_PROBE_VALUES = 100_000_000  # probes in one update times parameters
MAX_WORKERS = 1_024
MAX_VECTOR = 65_536  # sub-environments made from an id
MAX_EVALUATION_EPISODES = 10**7
MAX_LOG_ROWS = 10**7  # nearly four months at one row a second
MAX_LOG_BYTES = 2 * 2**30
