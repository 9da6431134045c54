"""Pytrees as flat vectors, in `ravel_pytree` order, and back."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hoij._errors import InputError
from hoij._inputs.arrays import floats, is_number_list


@dataclass(frozen=True)
class Layout:
    """The structure and leaf shapes of a pytree."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(tuple(np.shape(leaf)) for leaf in leaves))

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
        return self.treedef.unflatten(leaves)

    def names(self, root: str) -> tuple[str, ...]:
        """A label for each entry, such as `theta[0]`, `slope[2]` or `layer.bias[1]`."""
        names: list[str] = []
        paths = jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.shapes))))
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            keys = (f".{key.key}" if isinstance(key, jax.tree_util.DictKey) else str(key) for key in path)
            stem = "".join(keys)
            stem = stem[1:] if stem.startswith(".") else root + stem
            names += [f"{stem}{list(index)}" if shape else stem for index in np.ndindex(shape)]
        return tuple(names)


def ravel(tree: Any) -> jax.Array:
    """A traced pytree as one floating vector."""
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)])


def flatten_start(init: Any) -> tuple[np.ndarray, Layout]:
    """A starting point as a float64 vector, and its layout."""
    tree = jax.tree.map(lambda leaf: floats(leaf, "init"), init, is_leaf=is_number_list)
    flat = np.concatenate([np.empty(0), *(leaf.ravel() for leaf in jax.tree.leaves(tree))])
    if not flat.size or not np.isfinite(flat).all():
        raise InputError("`init` is empty or not finite. Pass a finite starting value for every parameter.")
    return flat, Layout.of(tree)
