"""What the engine asks of a shortcut: a way to find some of a job's refits more cheaply than the phases can."""

from collections.abc import Iterator

from hoij._refit.job import Job
from hoij._refit.state import Outcome


class Shortcut:
    """The engine takes the first of `engine.SHORTCUTS` that `applies`. L-BFGS and the phases get what it leaves."""

    def __init__(self, job: Job) -> None:
        self.job = job

    @classmethod
    def applies(cls, job: Job) -> bool:
        """Whether the job has the form that this shortcut needs, and is large enough to repay it."""
        raise NotImplementedError

    def outcomes(self) -> Iterator[Outcome]:
        """Yield the refits that this shortcut accepts, in batches. No refit comes twice."""
        raise NotImplementedError

    def reported(self, outcome: Outcome) -> Outcome:
        """What the user gets for some checked refits, whether this shortcut found them or the phases did.

        A shortcut that applies to a job with a given `order` must put the polynomials of that order in their place.
        """
        return outcome
