"""Sizes past which input is refused at once, not after memory has run out."""

MOST_LINE_BYTES = 2**20
MOST_LOCATIONS = 5_000_000
MOST_TIES = 50_000_000
MOST_SMALL_TABLE_BYTES = 2**30
MOST_ROWS_PER_USER = 50_000_000
