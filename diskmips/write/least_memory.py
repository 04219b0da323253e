"""The memory below which a segment can't be written, whatever the budget says.

Training and calibrating hold hundreds of whole vectors at once, so it grows with the dimension.
"""

from __future__ import annotations

from diskmips.errors import InputError
from diskmips.limits import SCANNED_WHOLE

# Measured peaks, for each dimension. A segment that is scanned whole is encoded as one bucket.
_CALIBRATED_BYTES, _BYTES_AN_ITEM = 10_500, 2.1
_FIXED_BYTES = 512 << 10
# Python itself takes several times this, so a smaller budget is not held to the letter.
_NEGLIGIBLE = 16 << 20


def least_memory(dim: int, count: int | None) -> int:
    """For a segment of `count` items, or of any number."""
    is_small = count is not None and count <= SCANNED_WHOLE
    return (
        int(dim * (_BYTES_AN_ITEM * (count or 0) if is_small else _CALIBRATED_BYTES)) + _FIXED_BYTES
    )


def is_enough(memory: int, dim: int, count: int) -> bool:
    return least_memory(dim, count) <= max(memory, _NEGLIGIBLE)


def check_memory(memory: int, dim: int, so_far: int, expected: int | None) -> None:
    count = max(so_far, expected or 0)
    if not is_enough(memory, dim, count):
        least = -(-least_memory(dim, count if expected else None) >> 20)
        raise InputError(
            f"memory is {memory / 2**20:.3g}MiB, and these vectors of {dim:,} dimensions need at "
            f"least {least}MiB. Pass --memory {least}MiB (memory='{least}MiB') or more."
        )
