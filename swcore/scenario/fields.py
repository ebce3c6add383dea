"""Value types shared by the sections of a scenario."""

from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


class Section(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )


def _number(value: Any) -> Any:
    # Pydantic would read `true` as 1 and "8" as 8, which hides a slip in the file.
    if isinstance(value, bool | str):
        raise ValueError("must be a number")
    return value


def _several(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _row(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return ",".join("" if cell is None else str(cell) for cell in value)
    return value


_Item = TypeVar("_Item")
_LARGEST = 1e12  # Keeps squares and products of typed numbers far from overflow.

Whole = Annotated[int, BeforeValidator(_number)]
Count = Annotated[Whole, Field(ge=1)]
Number = Annotated[float, BeforeValidator(_number)]
Real = Annotated[Number, Field(ge=-_LARGEST, le=_LARGEST)]
Spread = Annotated[Number, Field(ge=0, le=_LARGEST)]
Positive = Annotated[Number, Field(ge=1 / _LARGEST, le=_LARGEST)]
Share = Annotated[Number, Field(ge=0, le=1)]
BelowOne = Annotated[Number, Field(ge=0, lt=1)]
Probability = Annotated[Number, Field(gt=0, lt=1)]
Correlation = Annotated[Number, Field(ge=-1, le=1)]
Row = Annotated[str, BeforeValidator(_row)]
Several = Annotated[tuple[_Item, ...], BeforeValidator(_several), Field(min_length=1)]
