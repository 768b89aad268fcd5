"""Large numbers, for people."""

from decimal import Decimal


def format_count(count: int) -> str:
    """A count for people: "2,304", or "3.8e30" once it is too long to read."""
    return f"{count:,}" if count < 10**12 else f"{Decimal(int(count)):.1e}".replace("+", "")


def format_bytes(count: int) -> str:
    """A size: "2.3 GB"."""
    for power, unit in enumerate(("kB", "MB", "GB", "TB"), start=1):
        if count < 1000 ** (power + 1):
            return f"{count / 1000**power:.1f} {unit}"
    return f"{format_count(count)} bytes"
