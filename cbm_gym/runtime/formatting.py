"""Large numbers, for people."""

import math


def format_count(count: int) -> str:
    """A count for people: "2,304", or "3.8e30" once it is too long to read."""
    if count < 10**12:
        return f"{count:,}"
    exponent, fraction = divmod(math.log10(count), 1)
    mantissa, carry = f"{10**fraction:.1e}".split("e")
    return f"{mantissa}e{int(exponent) + int(carry)}"


def format_bytes(count: int) -> str:
    """A size: "2.3 GB"."""
    for power, unit in enumerate(("kB", "MB", "GB", "TB"), start=1):
        if count < 1000 ** (power + 1):
            return f"{count / 1000**power:.1f} {unit}"
    return f"{format_count(count)} bytes"
