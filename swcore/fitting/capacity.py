"""Refuse a fit that one trial would not have the memory for."""

from swcore import limits
from swcore.errors import UndefinedError


def check_numbers(numbers: int, limit: int = limits.WORKING_NUMBERS) -> None:
    if numbers > limit:
        raise UndefinedError(
            f"This model needs at least {numbers:,} numbers at once for one trial; the limit is "
            f"{limit:,}. Use fewer periods, clusters or people."
        )


def check_size(groups: int, rows: int) -> None:
    if groups * rows**2 > limits.COVARIANCE_ENTRIES:
        raise UndefinedError(
            f"This model needs {groups:,} different covariance matrices of {rows:,} rows, which is "
            f"past the limit of {limits.COVARIANCE_ENTRIES:,} entries. "
            "Use fewer periods or clusters, or equal sizes."
        )
