"""Size limits. Past them the answer is a quick refusal, not a machine out of memory."""

MAX_SKILLS = 256
MAX_POOLS = 4096
MAX_SCENARIOS = 5_000_000
MAX_VALUES = 250_000_000  # scenarios x (skills + pools) in one problem
MAX_OPTIMIZED_POOLS = 1024
MAX_STEPS = 1_000_000
