"""Type names shared by every layer."""

from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Moment: TypeAlias = Literal["mean", "variance", "both"]
Dependence: TypeAlias = Literal["auto", "short", "none"]
