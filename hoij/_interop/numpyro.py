"""Adapts a NumPyro model to the fit at its posterior mode.

Theta is a dictionary of the latent sites, on the user's scale. The mode is that of the density on that scale, with no
Jacobian of any transform. It is first found in NumPyro's unconstrained coordinates, in which a search cannot leave the
support. The rows are the first axis of the observed sites' log densities.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from narwhals.dependencies import is_into_dataframe, is_into_series

from hoij._errors import FitError, InputError, import_extra, listed, warn
from hoij._problem.problem import Problem, revised
from hoij._problem.recipe import Call, Scoring
from hoij._problem.tracing import check_callable, explain, trace
from hoij._runtime.precision import precision
from hoij._solve.fit import Fit, fit
from hoij._stored import PRIVATE_MAKERS, snapshot

_SAME_DENSITY = 1e-9  # The relative difference between two log densities that only rounding explains.
_PROBE = 0.3  # How far from the start, in unconstrained coordinates, the model is compared with its single rows.
_NO_MODE = (
    "The mode must lie inside the support. It does not if a scale can shrink to zero, as that of a hierarchical prior "
    "can. Use a prior that vanishes there, or integrate out the groups' effects with `models.mixed` or `local=`."
)


def from_numpyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Fit:
    """The fit at the posterior mode of a NumPyro model, which is called as `model(*args, **kwargs)`.

    theta is a dictionary with a value for each latent site, on its own scale and within its support. The rows are those
    of the observed site, along its first axis, and several observed sites must share them. A refit weighs each row's
    log-likelihood, and leaves the priors as they are. Discrete latent sites, `param` sites and subsampling are refused.
    """
    check_callable(model, "model", "*args, **kwargs")
    arguments = jax.tree.map(_own_copy, (args, kwargs), is_leaf=_is_list_of_numbers)
    posterior = _Posterior.of(model, *arguments)
    free = posterior.first_point()
    try:
        if posterior.is_constrained:
            free = fit(posterior.problem(free, constrained=False), free).theta
        with precision():
            start = jax.tree.map(np.asarray, posterior.evaluate(free, arguments, constrained=False)[0])
        result = fit(_problem(model, *arguments), start)
    except FitError as error:
        raise FitError(f"{error} {_NO_MODE}") from None
    if own := [
        name for name, site in posterior.latent.items() if any(f.size == result.n for f in site["cond_indep_stack"])
    ]:
        warn(
            f"Each row has its own {listed(own)}, and a resample weighs a row's likelihood but not that prior. That is "
            "not the bootstrap of the rows. Use `Problem.from_loss` with `local=`, and the prior in the loss."
        )
    return result


def _problem(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Problem:
    """The problem of `from_numpyro`. Stored problems are rebuilt by this function."""
    posterior = _Posterior.of(model, args, kwargs)
    free, medians = (
        posterior.first_point(),
        {name: np.asarray(site["value"]) for name, site in posterior.latent.items()},
    )
    # If some entries determine others, the objective has a term of hoij's, and its Hessian is no posterior precision.
    dispersion = "fixed" if all(free[name].size == medians[name].size for name in free) else None
    call = Call("from_numpyro", {"model": model, "args": args, "kwargs": kwargs})
    problem = posterior.problem(free, constrained=True)
    return revised(problem, call=call, start=medians, dispersion=dispersion, penalty="a prior")


PRIVATE_MAKERS["from_numpyro"] = _problem


@dataclass(frozen=True)
class _Posterior:
    """A model with its `arguments`, which are the pair of its positional and its keyword ones."""

    model: Callable[..., Any]
    arguments: Any
    latent: dict[str, Any]  # NumPyro's record of each latent site, at the median of its prior.
    # The sites that have a log density for each row. Any other `factor` is part of the prior.
    observed: tuple[str, ...]
    n: int

    @classmethod
    def of(cls, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> "_Posterior":
        numpyro = import_extra("numpyro", "numpyro")
        started = numpyro.handlers.substitute(
            numpyro.handlers.seed(model, 0), substitute_fn=numpyro.infer.init_to_median
        )
        with precision():
            try:
                sites = numpyro.handlers.trace(started).get_trace(*args, **kwargs)
            except Exception as error:
                raise explain(error, "model") from None
            _check_sites(sites)
            samples = {name: site for name, site in sites.items() if site["type"] == "sample"}
            shapes = {name: jnp.shape(_log_density(site)) for name, site in samples.items() if site["is_observed"]}
        lengths = {name: shape[0] for name, shape in shapes.items() if shape}
        latent = {name: site for name, site in samples.items() if not site["is_observed"]}
        if len(set(lengths.values())) != 1 or not latent:
            found = listed(f"{name!r} has {n:,} rows" for name, n in lengths.items()) or "no observed site has rows"
            raise InputError(
                f"The model has {len(latent)} latent sites, and {found}. It needs a latent site, and observed ones "
                "that share their first axis. Pass the data as `obs=` in a `plate`, and sum any `factor` of a prior."
            )
        return cls(model, (args, kwargs), latent, tuple(lengths), max(lengths.values()))

    @property
    def is_constrained(self) -> bool:
        return any(
            type(getattr(each, "base_transform", each)).__name__ != "IdentityTransform"
            for each in map(_transform, self.latent.values())
        )

    def first_point(self) -> dict[str, np.ndarray]:
        """The priors' medians, in unconstrained coordinates."""
        with precision():
            return {name: np.asarray(_transform(site).inv(site["value"]), float) for name, site in self.latent.items()}

    def evaluate(self, theta: Any, arguments: Any, *, constrained: bool) -> tuple[Any, Array, Array]:
        """The latent sites' values, each row's negative log-likelihood, and the negative log prior.

        If theta is `constrained`, it is on the user's scale. Each site then goes to unconstrained coordinates and back,
        which gives NaN outside its support. A site such as a simplex has entries that the others determine. Those
        are held to their values by a parabola that is added to the prior.
        """
        numpyro, slack = import_extra("numpyro", "numpyro"), []

        def value_of(site: dict[str, Any]) -> Any:
            if site["name"] not in theta:
                return None
            given, transform = theta[site["name"]], _transform(site)
            value = transform(free := transform.inv(given) if constrained else given)
            if constrained and jnp.size(free) < jnp.size(value):
                slack.append(self.n * jnp.sum((given - value) ** 2) / (2 * jnp.mean(value**2)))
            return value

        model = numpyro.handlers.substitute(self.model, substitute_fn=value_of)
        with numpyro.validation_enabled(False):
            sites = numpyro.handlers.trace(model).get_trace(*arguments[0], **arguments[1])
        with numpyro.validation_enabled(True):  # An observation outside its support then has a density of zero.
            densities = {name: _log_density(site) for name, site in sites.items() if site["type"] == "sample"}
        rows = sum(densities[name].reshape(len(densities[name]), -1).sum(axis=1) for name in self.observed)
        prior = sum(jnp.sum(each) for name, each in densities.items() if name not in self.observed)
        return {name: sites[name]["value"] for name in self.latent}, -jnp.asarray(rows), jnp.asarray(sum(slack) - prior)

    def problem(self, free: dict[str, np.ndarray], *, constrained: bool) -> Problem:
        """The problem as a sum of losses, if the model can be called on one row, and otherwise as one objective."""
        evaluate = partial(self.evaluate, constrained=constrained)
        if (data := self._rows(free)) is not None:
            first = {i: column[0] for i, column in data.items()}
            return Problem.from_loss(
                lambda theta, row: evaluate(theta, self._on_one(row))[1][0],
                data,
                penalty=lambda theta: evaluate(theta, self._on_one(first))[2],
            )

        def objective(theta: Any, w: Array) -> Array:
            _, losses, prior = evaluate(theta, self.arguments)
            return w @ losses + prior

        def scoring(layout: Any, _: Any) -> Scoring:
            def loss(theta: Array, position: Array) -> Array:
                return evaluate(layout.unravel(theta), self.arguments)[1][position]

            positions = np.arange(self.n)
            return Scoring(positions, positions, loss=trace(loss, "model", np.zeros(layout.size), positions[0]))

        return revised(Problem.from_objective(objective, self.n), scoring=scoring)

    def _on_one(self, row: dict[int, Any]) -> Any:
        """The arguments, with a batch of this one row in place of the leaves whose positions are its keys."""
        leaves, treedef = jax.tree.flatten(self.arguments)
        return jax.tree.unflatten(treedef, [row[i][None] if i in row else leaf for i, leaf in enumerate(leaves)])

    def _rows(self, free: dict[str, np.ndarray]) -> dict[int, np.ndarray] | None:
        """The arguments that have a row each, if calling the model on each row alone gives the same densities.

        That is tested at a random point. It fails if, for example, the model centres a column or fixes a plate's size.
        """
        leaves, rng = enumerate(jax.tree.leaves(self.arguments)), np.random.default_rng(0)
        data = {i: leaf for i, leaf in leaves if isinstance(leaf, np.ndarray) and leaf.shape[:1] == (self.n,)}
        point = {name: value + _PROBE * rng.normal(size=value.shape) for name, value in free.items()}
        evaluate = partial(self.evaluate, constrained=False)

        def both_ways(point: Any, data: Any) -> Any:
            return evaluate(point, self.arguments)[1:], jax.vmap(lambda row: evaluate(point, self._on_one(row))[1:])(
                data
            )

        with precision(), suppress(Exception):
            (losses, prior), (each, priors) = jax.device_get(jax.jit(both_ways)(point, data))
            agree = np.allclose(each, losses[:, None], _SAME_DENSITY) and np.allclose(priors, prior, _SAME_DENSITY)
            if agree and each.shape == (self.n, 1) and all(np.isfinite(leaf).all() for leaf in data.values()):
                return data
        return None


def _transform(site: dict[str, Any]) -> Any:
    """The map from unconstrained coordinates onto a latent site's support."""
    return import_extra("numpyro", "numpyro").distributions.biject_to(site["fn"].support)


def _log_density(site: dict[str, Any]) -> Array:
    density = site["fn"].log_prob(jnp.asarray(site["value"]))
    return density if site["scale"] is None else site["scale"] * density


def _check_sites(sites: dict[str, Any]) -> None:
    for name, site in sites.items():
        if site["type"] == "param":
            raise InputError(
                f"The site {name!r} is a `param`. Make it a `sample`, from `ImproperUniform` if it has no prior."
            )
        if name.endswith("_unobserved"):
            raise InputError(f"The site {name!r} comes from an `obs_mask`. Drop the rows that are not observed.")
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise InputError(f"The plate {name!r} subsamples, and a refit needs every row. Remove `subsample_size`.")
        if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete:
            raise InputError(f"The latent site {name!r} is discrete. Sum it out, as `MixtureSameFamily` does.")
        if site["type"] == "sample" and site["is_observed"]:
            _check_support(name, site)


def _check_support(name: str, site: dict[str, Any]) -> None:
    if len(rows := np.unique(np.nonzero(~np.atleast_1d(site["fn"].support(jnp.asarray(site["value"]))))[0])):
        raise InputError(
            f"In rows {listed(rows)}, the site {name!r} is missing or outside its support, with the latent sites at "
            "their priors' medians. Drop those rows, or change the distribution or the priors."
        )


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(isinstance(each, Real) for each in node)


def _own_copy(leaf: Any) -> Any:
    """A NumPy copy of an array or a series, with any floats in float64. Any other argument stays as it is."""
    leaf = np.array(leaf) if _is_list_of_numbers(leaf) else leaf
    leaf = leaf.to_numpy() if is_into_series(leaf) else leaf
    if not isinstance(leaf, np.ndarray | jax.Array):
        return snapshot(leaf) if is_into_dataframe(leaf) else leaf
    return np.array(leaf, float if leaf.dtype.kind == "f" else None)
