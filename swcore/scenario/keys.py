"""What is said about a scenario key beside its type, default and help."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, Field
from pydantic.fields import FieldInfo

_LIMITS = ("gt", "ge", "lt", "le")


@dataclass(frozen=True, eq=False)
class Key:
    """`key` attaches it to a field, and `keys_of` fills in the rest, from `name` on.

    label, title: its name in sentences and on axes; over its control, if that differs.
    choices: the words for each value, where its name will not do.
    needs: another key of the section, then the values of it under which this one applies. With
        no values, the other key must be set.
    timed: it has a meaning only in a design with periods.
    instead: a key that says the same thing another way.
    unset: what leaving it out amounts to.
    neutral: the value that a structure without this key implies.
    typical: the value it takes when a choice brings it in, or a function of the other known
        values and the number of periods.
    axis: whether plots offer to vary it, as they do any key with a `usual_range`.
    usual_range: the range to vary it over, or a function of its value. By default, 0 to twice that.
    slider: its slider's ends and step. Without one it has a box, which moves by `step`.
    """

    label: str = ""
    title: str = ""
    choices: Mapping[Any, str] = field(default_factory=dict)
    needs: tuple[str, ...] = ()
    timed: bool = False
    instead: str = ""
    unset: Any = None
    neutral: float | None = 0
    typical: Any = None
    axis: bool = False
    usual_range: tuple[float, float] | Callable[[Any], tuple[float, float]] | None = None
    slider: tuple[float, float, float] | None = None
    step: float | None = None

    name: str = ""
    help: str = ""
    default: Any = None
    whole: bool = False
    several: bool = False
    limits: Mapping[str, float] = field(default_factory=dict)

    def applies(self, value_of: Callable[[str], Any]) -> bool:
        if not self.needs:
            return True
        other, *values = self.needs
        return value_of(other) in values if values else value_of(other) is not None

    def start(self, known: Mapping[str, Any] | None = None, periods: int = 1) -> Any:
        value = self.typical(known or {}, periods) if callable(self.typical) else self.typical
        return list(value) if isinstance(value, tuple) else value


def key(default: Any, label: str = "", title: str = "", **more: Any) -> Any:
    """A field with this default. The other arguments are those of `Key`."""
    info = Field(default, description=more["help"]) if "help" in more else Field(default)
    info.metadata.append(Key(label, title, **more))
    return info


def words(value: object) -> str:
    return str(value).replace("_", " ").capitalize()


def _parts(annotation: Any) -> Iterator[Any]:
    """An annotation, and all that is nested in it."""
    yield annotation
    inner = get_args(annotation)
    if isinstance(annotation, FieldInfo):
        inner = (annotation.annotation, *annotation.metadata)
    for part in inner:
        yield from _parts(part)


@cache
def keys_of(section: type[BaseModel]) -> dict[str, Key]:
    keys = {}
    for name, info in section.model_fields.items():
        parts = list(_parts(info))
        key = next((part for part in parts if isinstance(part, Key)), Key())
        values = [v for part in parts if get_origin(part) is Literal for v in get_args(part)]
        keys[name] = replace(
            key,
            name=name,
            label=key.label or words(name),
            choices={value: words(value) for value in values} | dict(key.choices),
            axis=key.axis or key.usual_range is not None,
            help=info.description or "",
            default=info.default,
            whole=int in parts,
            several=any(get_origin(part) is tuple for part in parts),
            limits={end: getattr(p, end) for p in parts for end in _LIMITS if hasattr(p, end)},
        )
    return keys


def needing(section: type[BaseModel], other: str, value: str | None = None) -> list[str]:
    """The keys that depend on `other`; given a `value` of it, those that apply then."""
    return [
        name
        for name, key in keys_of(section).items()
        if key.needs[:1] == (other,) and value in (None, *key.needs[1:])
    ]


def misplaced(spec: BaseModel, place: str, skip: Collection[str] = ()) -> Iterator[str]:
    """A problem for each key that is set though it does not apply. Keys in `skip`, and those that
    depend on them, are passed over."""
    for name, key in keys_of(type(spec)).items():
        if key.applies(spec.__getattribute__) or getattr(spec, name) == key.default:
            continue
        other, *values = key.needs
        if name in skip or other in skip:
            continue
        if other == "kind":
            yield f"{place}.{name}: a {getattr(spec, other)} design does not use this key."
        else:
            needed = " or ".join(f'{other} = "{value}"' for value in values) or other
            yield f"{place}.{name}: this needs {needed}."
