"""The building blocks of the schema: each converts one kind of value to and from plain data.

Plain data are builtins and numpy arrays. A pickle that holds nothing else does not depend on this
package's private classes, nor on the version of pandas.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any

from nonparam_breaks._persistence.index import plain_index, plain_value, restored_index


class Codec:
    """A value that is plain already. Subclasses convert other kinds of value."""

    def dump(self, value: Any) -> Any:
        """Return the plain data that stand for the value."""
        return value

    def load(self, state: Any) -> Any:
        """Return the value for which the plain data stand."""
        return state

    def layout(self) -> Any:
        """Describe what is stored, as JSON, so that a test can notice any change."""
        return "plain"


class Index(Codec):
    """A pandas index of any kind."""

    def dump(self, value: Any) -> Any:
        return plain_index(value)

    def load(self, state: Any) -> Any:
        return restored_index(state)

    def layout(self) -> Any:
        return "index"


class Labels(Codec):
    """The caller's own values, in which builtins take the place of pandas scalars."""

    def dump(self, value: Any) -> Any:
        return plain_value(value)


@dataclass(frozen=True)
class OrNone(Codec):
    """A value that may be None."""

    codec: Codec

    def dump(self, value: Any) -> Any:
        return None if value is None else self.codec.dump(value)

    def load(self, state: Any) -> Any:
        return None if state is None else self.codec.load(state)

    def layout(self) -> Any:
        return {"or none": self.codec.layout()}


@dataclass(frozen=True)
class ListOf(Codec):
    """A list whose items are all of one kind."""

    codec: Codec

    def dump(self, value: Any) -> Any:
        return [self.codec.dump(item) for item in value]

    def load(self, state: Any) -> Any:
        return [self.codec.load(item) for item in state]

    def layout(self) -> Any:
        return {"list of": self.codec.layout()}


@dataclass(frozen=True)
class Pair(Codec):
    """A tuple of two values."""

    first: Codec
    second: Codec

    def dump(self, value: Any) -> Any:
        return self.first.dump(value[0]), self.second.dump(value[1])

    def load(self, state: Any) -> Any:
        return self.first.load(state[0]), self.second.load(state[1])

    def layout(self) -> Any:
        return {"pair": [self.first.layout(), self.second.layout()]}


@dataclass(frozen=True)
class Keyed(Codec):
    """A dictionary of plain values with exactly these `keys`, such as the columns of a table."""

    keys: tuple[str, ...]

    def dump(self, value: Any) -> Any:
        if set(value) != set(self.keys):
            raise RuntimeError(f"The schema has the keys {self.keys}, but got {tuple(value)}.")
        return dict(value)

    def layout(self) -> Any:
        return {"keys": list(self.keys)}


@dataclass(frozen=True)
class Record(Codec):
    """An object of a private class, stored as a dictionary or else `as_tuple`.

    `path` says where the class is today, as "module:Class" within the package, and is not stored.
    `fields` gives each stored key its codec. A key is also the name of the attribute, and of the
    constructor's argument, unless `attributes` maps it to another.
    """

    path: str
    fields: dict[str, Codec]
    as_tuple: bool = False
    attributes: dict[str, str] = field(default_factory=dict)

    def dump(self, value: Any) -> Any:
        state = {
            key: codec.dump(getattr(value, self.attributes.get(key, key)))
            for key, codec in self.fields.items()
        }
        return tuple(state.values()) if self.as_tuple else state

    def load(self, state: Any) -> Any:
        if self.as_tuple:
            state = dict(zip(self.fields, state, strict=True))
        arguments = {
            self.attributes.get(key, key): codec.load(state[key])
            for key, codec in self.fields.items()
        }
        return resolve_name(f"nonparam_breaks.{self.path}")(**arguments)

    def layout(self) -> Any:
        fields = [[key, codec.layout()] for key, codec in self.fields.items()]
        return {"tuple" if self.as_tuple else "record": fields}
