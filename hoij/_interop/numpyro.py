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
from jax.scipy.special import gammaln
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
    free = posterior.start
    try:
        if posterior.is_constrained:
            free = fit(posterior.problem(constrained=False), free).theta
        with precision():
            sites = posterior.sites(free, arguments, constrained=False)
        start = {name: np.asarray(sites[name]["value"]) for name in free}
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
    medians = {name: np.asarray(site["value"]) for name, site in posterior.latent.items()}
    # If some entries determine others, the objective has a term of hoij's, and its Hessian is no posterior precision.
    dispersion = None if posterior.redundant else "fixed"
    call = Call("from_numpyro", {"model": model, "args": args, "kwargs": kwargs})
    problem = posterior.problem(constrained=True)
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
    start: dict[str, np.ndarray]  # The priors' medians, in unconstrained coordinates.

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
        with precision():
            start = {name: np.asarray(_transform(site).inv(site["value"]), float) for name, site in latent.items()}
        return cls(model, (args, kwargs), latent, tuple(lengths), max(lengths.values()), start)

    @property
    def is_constrained(self) -> bool:
        with precision():
            transforms = [_transform(site) for site in self.latent.values()]
        return any(type(getattr(each, "base_transform", each)).__name__ != "IdentityTransform" for each in transforms)

    @property
    def redundant(self) -> list[str]:
        """The latent sites, such as a simplex, in which some entries determine the others."""
        return [name for name, free in self.start.items() if free.shape != jnp.shape(self.latent[name]["value"])]

    def sites(self, theta: Any, arguments: Any, *, constrained: bool) -> dict[str, Any]:
        """NumPyro's record of each sample site, with the latent ones set to theta.

        If theta is `constrained`, it is on the user's scale, and a site's value is NaN outside its support.
        """
        numpyro = import_extra("numpyro", "numpyro")

        def value_of(site: dict[str, Any]) -> Any:
            if site["name"] not in theta:
                return None
            given, transform = theta[site["name"]], _transform(site)
            if not constrained:
                return transform(given)
            free = transform.inv(given)  # NaN outside the support.
            if site["name"] in self.redundant:
                return transform(free)
            # The transform may clip, which counts as a kink. This product passes NaN to the value and its derivatives.
            return given if free is given else given * (1 + 0 * free)

        model = numpyro.handlers.substitute(self.model, substitute_fn=value_of)
        with numpyro.validation_enabled(False):
            sites = numpyro.handlers.trace(model).get_trace(*arguments[0], **arguments[1])
        return {name: site for name, site in sites.items() if site["type"] == "sample"}

    def losses(self, theta: Any, arguments: Any, *, constrained: bool) -> Array:
        """Each row's negative log-likelihood."""
        sites = self.sites(theta, arguments, constrained=constrained)
        densities = [_log_density(sites[name]) for name in self.observed]
        return -jnp.asarray(sum(each.reshape(len(each), -1).sum(axis=1) for each in densities))

    def prior(self, theta: Any, arguments: Any, *, constrained: bool) -> Array:
        """The negative log prior.

        A site such as a simplex has entries that the others determine. If theta is `constrained` it holds those too,
        and a parabola is added that keeps them at their values.
        """
        sites = self.sites(theta, arguments, constrained=constrained)
        total = -sum(jnp.sum(_log_density(site)) for name, site in sites.items() if name not in self.observed)
        for name in self.redundant if constrained else ():
            value = sites[name]["value"]
            total += self.n * jnp.sum((theta[name] - value) ** 2) / (2 * jnp.mean(value**2))
        return jnp.asarray(total)

    def problem(self, *, constrained: bool) -> Problem:
        """The problem as a sum of losses, if the model can be called on one row, and otherwise as one objective."""
        losses, prior = partial(self.losses, constrained=constrained), partial(self.prior, constrained=constrained)
        if (data := self._rows()) is not None:
            first = {i: column[0] for i, column in data.items()}
            return Problem.from_loss(
                lambda theta, row: losses(theta, self._on_one(row))[0],
                data,
                penalty=lambda theta: prior(theta, self._on_one(first)),
            )

        def objective(theta: Any, w: Array) -> Array:
            return w @ losses(theta, self.arguments) + prior(theta, self.arguments)

        def scoring(layout: Any, _: Any) -> Scoring:
            def loss(theta: Array, position: Array) -> Array:
                return losses(layout.unravel(theta), self.arguments)[position]

            positions = np.arange(self.n)
            return Scoring(positions, positions, loss=trace(loss, "model", np.zeros(layout.size), positions[0]))

        return revised(Problem.from_objective(objective, self.n), scoring=scoring)

    def _on_one(self, row: dict[int, Any]) -> Any:
        """The arguments, with a batch of this one row in place of the leaves whose positions are its keys."""
        leaves, treedef = jax.tree.flatten(self.arguments)
        return jax.tree.unflatten(treedef, [row[i][None] if i in row else leaf for i, leaf in enumerate(leaves)])

    def _rows(self) -> dict[int, np.ndarray] | None:
        """The arguments that have a row each, if calling the model on each row alone gives the same densities.

        That is tested at a random point. It fails if, for example, the model centres a column or fixes a plate's size.
        """
        leaves, rng = enumerate(jax.tree.leaves(self.arguments)), np.random.default_rng(0)
        data = {i: leaf for i, leaf in leaves if isinstance(leaf, np.ndarray) and leaf.shape[:1] == (self.n,)}
        point = {name: value + _PROBE * rng.normal(size=value.shape) for name, value in self.start.items()}

        def terms(point: Any, arguments: Any) -> tuple[Array, Array]:
            return self.losses(point, arguments, constrained=False), self.prior(point, arguments, constrained=False)

        def both_ways(point: Any, data: Any) -> Any:
            return terms(point, self.arguments), jax.vmap(lambda row: terms(point, self._on_one(row)))(data)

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
    """A site's log density. An observation outside its support has a density of zero.

    A latent value is not checked, since it is NaN outside its support, and NumPyro's check would count as a kink.
    """
    numpyro, family, value = import_extra("numpyro", "numpyro"), site["fn"], jnp.asarray(site["value"])
    kinds = numpyro.distributions
    base = family.base_dist if type(family) is kinds.ExpandedDistribution else family
    if type(base) in (kinds.BernoulliLogits, kinds.BinomialLogits):
        density = _binomial(value, getattr(base, "total_count", 1), base.logits) + jnp.zeros(family.batch_shape)
    else:
        with numpyro.validation_enabled(site["is_observed"]):
            density = family.log_prob(value)
    return density if site["scale"] is None else site["scale"] * density


def _binomial(successes: Array, trials: Any, logits: Any) -> Array:
    """The binomial log probability. NumPyro's has an `abs`, which counts as a kink and has the wrong slope at zero."""
    ways = gammaln(trials + 1.0) - gammaln(successes + 1.0) - gammaln(trials + 1.0 - successes)
    return ways + successes * logits - trials * jax.nn.softplus(logits)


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
