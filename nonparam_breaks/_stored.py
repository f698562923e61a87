"""What the estimators share: their tags, and a stored state that is plain and versioned."""

from __future__ import annotations

from typing import Any, ClassVar

from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from nonparam_breaks._persistence import schema
from nonparam_breaks._persistence.index import plain_value


class StoredEstimator(BaseEstimator):
    """A fit is one attribute, named by `_fit_name`, from which the `_derived` ones follow."""

    _fit_name: ClassVar[str] = "_findings"
    _derived: ClassVar[tuple[str, ...]]
    nan_policy: str

    def _plain_fit(self) -> dict[str, Any]:
        raise NotImplementedError

    def _restore_fit(self, state: dict[str, Any]) -> None:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = {k: plain_value(v) for k, v in vars(self).items() if k not in self._derived}
        if self._fit_name in state:
            state[self._fit_name] = self._plain_fit()
        return schema.versioned(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = schema.unversioned(state)
        # A parameter added since it was stored takes its default. A subclass may need arguments.
        own = next(kind for kind in type(self).__mro__ if "_derived" in vars(kind))
        self.__dict__.update(vars(own()), **state)
        if self._fit_name in state:
            self._restore_fit(state[self._fit_name])
