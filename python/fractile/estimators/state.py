"""What an estimator keeps of its fit when its parameters are changed, and when it is copied or pickled."""

import copy
import inspect
import sys
from collections.abc import Mapping
from functools import cache
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

# These attributes refer to the rows of the fit. A copy shares them, and a pickle leaves them out.
_ROW_ATTRIBUTES = ("_rows", "_row_index", "_frame")


@cache
def _parameter_names(classes: tuple[type[Any], ...]) -> frozenset[str]:
    """Return the parameter names of the constructors of all these classes.

    `get_params` would miss those that a subclass fixes, and fails if one is not stored.
    """
    return frozenset(name for kind in classes for name in inspect.signature(kind.__init__).parameters)


class StatefulEstimator(BaseEstimator):
    """An estimator whose results use the parameters it was fitted with, even if they have been changed since."""

    _fitted_parameters: dict[str, Any]

    def _store_fitted_parameters(self) -> None:
        """Save a copy of the constructor's parameters as they are now, for `_as_fitted` to use."""
        names = _parameter_names(type(self).__mro__)
        # A list of levels or columns may be changed in place.
        self._fitted_parameters = {
            name: copy.copy(value) if isinstance(value, list | set | dict | np.ndarray) else value
            for name, value in vars(self).items()
            if name in names
        }

    def _as_fitted(self) -> Self:
        """Return a shallow copy with the parameters of the fit, or raise if there was no fit.

        Each public method that needs a fit works on such a copy.
        """
        check_is_fitted(self, "_coefs")
        return self._with_state(vars(self) | self._fitted_parameters)

    def _with_state(self, state: Mapping[str, Any]) -> Self:
        """Return a new estimator of this class whose attributes are `state`, without calling the constructor."""
        other = object.__new__(type(self))
        other.__dict__ = dict(state)
        return other

    def __copy__(self) -> Self:
        return self._with_state(vars(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Return a deep copy that shares the training rows, and so has the same standard errors."""
        other = memo[id(self)] = self._with_state(vars(self))
        own = {name: value for name, value in vars(self).items() if name not in _ROW_ATTRIBUTES}
        other.__dict__.update(copy.deepcopy(own, memo))
        return other

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, without the training rows."""
        return {name: None if name in _ROW_ATTRIBUTES else value for name, value in super().__getstate__().items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled state. A parameter that was added after the pickle was made takes its default."""
        parameters = inspect.signature(type(self).__init__).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)
        if "_fitted_parameters" in state:
            self._fitted_parameters = defaults | state["_fitted_parameters"]
        elif "_coefs" in state:
            self._store_fitted_parameters()


class CoefDescriptor:
    """A descriptor for `coef_` that refuses scikit-learn's feature selectors unless each column has one slope.

    `SelectFromModel` and `RFE` assume one slope for each column without counting them, and so would mark the wrong
    columns where a categorical column has several terms. They offer an estimator no other way to object.
    """

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None:
            return self
        if "coef_" not in vars(estimator):
            raise AttributeError(f"{type(estimator).__name__} has no attribute 'coef_' until it is fitted.")
        slopes, reader = vars(estimator)["coef_"], sys._getframe(1).f_globals.get("__name__", "")
        if reader.startswith("sklearn.feature_selection") and np.shape(slopes)[-1] != estimator.n_features_in_:
            raise ValueError(
                f"A feature selector needs one slope for each column, but labels make {np.shape(slopes)[-1]:,} terms "
                f"of these {estimator.n_features_in_:,} columns. Give each label an indicator first, as OneHotEncoder "
                "does, or select terms with l1 or max_features."
            )
        return slopes

    def __set__(self, estimator: Any, slopes: Any) -> None:
        vars(estimator)["coef_"] = slopes

    def __delete__(self, estimator: Any) -> None:
        del vars(estimator)["coef_"]
