"""Converts between pytrees, such as a user's theta, and flat vectors in the order of JAX's `ravel_pytree`."""

import math
import numbers
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hoij._errors import InputError
from hoij._inputs.arrays import floats, is_number_list


@dataclass(frozen=True)
class Layout:
    """The structure of a pytree, and the shapes of its numeric leaves."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    fixed: tuple[tuple[int, Any], ...] = ()  # The leaves that are not parameters, each after its position among all.

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        return _split(tree)[1]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unravel(self, flat: Any) -> Any:
        """The pytree held at the start of the last axis of `flat`. Leading axes are kept."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape)[()])
            start = stop
        for position, leaf in self.fixed:
            leaves.insert(position, leaf)
        return self.treedef.unflatten(leaves)

    def names(self, root: str) -> tuple[str, ...]:
        """A label for each entry, such as `theta[0]`, `slope[2]` or `layer.bias[1]`."""
        names: list[str] = []
        numbered = jax.tree.leaves_with_path(self.treedef.unflatten(range(self.treedef.num_leaves)))
        fixed = dict(self.fixed)
        paths = (path for path, position in numbered if position not in fixed)
        for path, shape in zip(paths, self.shapes, strict=True):
            stem = "".join(f".{key.key}" if isinstance(key, jax.tree_util.DictKey) else str(key) for key in path)
            stem = stem[1:] if stem.startswith(".") else root + stem
            names += [f"{stem}{list(index)}" if shape else stem for index in np.ndindex(shape)]
        return tuple(names)


def ravel(tree: Any) -> jax.Array:
    """A traced pytree as one floating vector."""
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for leaf in _split(tree)[0]])


def flatten(tree: Any, name: str, *, from_user: bool = False) -> tuple[np.ndarray, Layout]:
    """A pytree as a float64 vector, and its layout. If it comes `from_user`, a list of numbers is one array."""
    leaves, layout = _split(tree, is_number_list if from_user else None)
    return np.concatenate([np.empty(0), *(floats(leaf, name).ravel() for leaf in leaves)]), layout


def flatten_start(init: Any) -> tuple[np.ndarray, Layout]:
    """Check a user's starting value, and return it as a float64 vector with its layout."""
    flat, layout = flatten(init, "init", from_user=True)
    if not flat.size or not np.isfinite(flat).all():
        raise InputError("`init` is empty or not finite. Pass a finite starting value for every parameter.")
    return flat, layout


def _split(tree: Any, is_leaf: Callable[[Any], bool] | None = None) -> tuple[list[Any], Layout]:
    """The leaves of a pytree that are parameters, and its layout, which keeps the other leaves."""
    parts = jax.tree.leaves(tree, lambda node: _is_module(node) or (is_leaf is not None and is_leaf(node)))
    varies = [flag for part in parts for flag in (_varies(part, is_leaf) if _is_module(part) else [_is_numeric(part)])]
    leaves, treedef = jax.tree.flatten(tree, is_leaf)
    numeric = [leaf for leaf, flag in zip(leaves, varies, strict=True) if flag]
    others = ((i, leaf) for i, leaf in enumerate(leaves) if not varies[i])
    fixed = tuple((i, leaf.copy() if isinstance(leaf, np.ndarray) else leaf) for i, leaf in others)
    return numeric, Layout(treedef, tuple(tuple(np.shape(leaf)) for leaf in numeric), fixed)


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number | list | range) or (hasattr(leaf, "shape") and not isinstance(leaf, str))


def _is_module(node: Any) -> bool:
    return "equinox" in sys.modules and isinstance(node, sys.modules["equinox"].Module)


def _varies(module: Any, is_leaf: Callable[[Any], bool] | None) -> list[bool]:
    """Which leaves of an Equinox module are parameters.

    By Equinox's convention they are the floating arrays. But a module of nothing but floats and floating arrays is a
    plain record, and all its leaves are parameters.
    """
    leaves = jax.tree.leaves(module, is_leaf)
    arrays = [hasattr(leaf, "shape") and jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves]
    plain = all(array or isinstance(leaf, float | list) for leaf, array in zip(leaves, arrays, strict=True))
    return [array or plain for array in arrays]
