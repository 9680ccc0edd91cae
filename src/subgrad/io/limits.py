"""The limits on what is read. The manual states them in docs/formats.md."""

from subgrad.io.errors import LimitError

MIB = 2**20
MAX_LINE_BYTES = 16 * MIB
# An SDPA file usually has all its costs on one line.
MAX_SDPA_LINE_BYTES = 128 * MIB
MAX_COLUMNS = 100_000
# Tables of measurements shrink 3 to 30 times. A ratio can be checked early on, whereas a size of
# gigabytes is known only after unpacking that much.
MAX_PACKING_RATIO = 100
ALWAYS_UNPACKED_BYTES = 128 * MIB
# Parquet stores a column of indicators in almost nothing, and declares its size up front.
ALWAYS_UNPACKED_PARQUET_BYTES = 1024 * MIB
# Of the rectangle from A1 to a sheet's farthest cell, all of which is held in memory.
MAX_SHEET_CELLS = 100_000_000


def check_unpacked_size(
    source: str, unpacked: int, packed: int, advice: str, allowance: int = ALWAYS_UNPACKED_BYTES
) -> None:
    """Refuse `unpacked` bytes from `packed` ones, if past both the allowance and the ratio."""
    if unpacked > max(allowance, MAX_PACKING_RATIO * packed):
        raise LimitError(
            f"{source} unpacks to more than the limit, which is {allowance // MIB:,} MiB or "
            f"{MAX_PACKING_RATIO} times the packed size, whichever is larger. {advice}"
        )


def check_columns(place: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise LimitError(
            f"{place} has more than the limit of {MAX_COLUMNS:,} columns. "
            "For wider data, use the LIBSVM format."
        )
