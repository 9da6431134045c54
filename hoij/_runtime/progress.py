"""Showing how far a long call has got.

`progress` is the user's option. If it is None, a bar appears after a second, and only on a terminal or in a notebook.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_STAGES: ContextVar[Any] = ContextVar("stages", default=None)  # The bar of the innermost `showing_stages`.


def progress_bar(total: int | None, progress: bool | None, unit: str = "refit", **options: Any) -> Any:
    """A tqdm bar, which takes any further `options`."""
    from tqdm import tqdm

    shown, delay = _is_shown(progress), 0 if progress else 1
    return tqdm(total=total, unit=unit, disable=not shown, delay=delay, leave=bool(progress), **options)


@contextmanager
def showing_stages(title: str, progress: bool | None) -> Iterator[None]:
    """Within this context, `report` shows the stages of some work whose length is not known."""
    if not _is_shown(progress):
        yield
        return
    layout = "{desc}: step {n_fmt}{postfix} [{elapsed}]"
    with progress_bar(None, progress, desc=title, bar_format=layout, miniters=0) as bar:
        token = _STAGES.set(bar)
        try:
            yield
        finally:
            _STAGES.reset(token)


def report(stage: str) -> None:
    """Show that a step of this `stage` is about to begin."""
    if (bar := _STAGES.get()) is not None:
        is_new = bar.postfix != stage
        bar.set_postfix_str(stage, refresh=False)
        # A new stage may take minutes, so it must show even if the last step was shown just now.
        if not bar.update() and is_new and bar.format_dict["elapsed"] >= bar.delay:
            bar.refresh()


def _is_shown(progress: bool | None) -> bool:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return watched if progress is None else progress
