"""Names for what arguments accept, where no one Python type covers it. Each is `Any` to the type checker."""

from typing import Any, TypeAlias

PyTree: TypeAlias = Any  # An array, or tuples, lists and dictionaries of arrays, nested to any depth.
Numbers: TypeAlias = Any  # A number, or an array, list or series of numbers.
ColumnLike: TypeAlias = Any  # A value or label for each row: an array, a list, or a pandas or polars series.
TableLike: TypeAlias = Any  # Rows by columns: an array, a pandas or polars frame, or where said a SciPy sparse matrix.
Data: TypeAlias = Any  # A pytree of arrays that share a first axis of rows, or a data frame.
Seed: TypeAlias = Any  # None, an integer, a NumPy generator or a JAX key.
Folds: TypeAlias = Any  # A number of folds, a scikit-learn splitter, or pairs of training and held-out rows.
