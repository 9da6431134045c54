"""Names for what arguments accept, where no one Python type covers it. Each is `Any` to the type checker."""

from typing import Any, TypeAlias

PyTree: TypeAlias = Any  # An array, or arrays nested to any depth in tuples, lists, dictionaries or JAX's other nodes.
Numbers: TypeAlias = Any  # A number, or an array, list or series of numbers.
ColumnLike: TypeAlias = Any  # A value or label for each row: an array, a list, a series, or a frame with one column.
# Rows by columns: an array, nested lists or a data frame. Some functions also take a SciPy sparse matrix.
TableLike: TypeAlias = Any
Data: TypeAlias = Any  # A pytree of arrays that share a first axis of rows, or a data frame.
Seed: TypeAlias = Any  # None, an integer, a NumPy generator or a JAX key.
FoldsLike: TypeAlias = Any  # A number of folds, a scikit-learn splitter, or (train, test) pairs of row positions.
