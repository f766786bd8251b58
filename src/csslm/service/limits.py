"""What the service refuses to take on. docs/serve.md states these."""

#: For one monitor: its entities times its columns. Events, such as payments, have no limit on their entities.
MOST_SERIES = 100_000
#: For one request that pushes rows, and for one answer from Prometheus.
MOST_PUSHED_BYTES = 8 << 20
MOST_PUSHED_ROWS = 100_000
MOST_ANSWER_BYTES = 64 << 20


class LimitError(ValueError):
    pass
