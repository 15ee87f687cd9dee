"""Show long work: a bar in a terminal or a notebook, and plain lines in a log."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import distributed

_QUIET_SECONDS = 2.0  # work that ends sooner is not shown, unless that was asked for
_SECONDS_A_LINE = 60.0
_LONG_TASK_SECONDS = 10.0


@contextmanager
def show_progress(title: str, total: int, wanted: bool | None) -> Iterator[Callable[[], object]]:
    """Yield the function to call as each of `total` tasks ends."""
    delay = 0.0 if wanted else _QUIET_SECONDS
    if wanted is False or not total or sys.stderr is None:
        yield lambda: None
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # without ipywidgets, a text bar serves
            from tqdm.auto import tqdm
        with tqdm(desc=title, total=total, unit="task", delay=delay) as bar:
            yield bar.update
    else:
        yield _Lines(title, total, delay).advance


def show_effort(title: str) -> Callable[[float], None]:
    """Return the function that one long task calls with the share of its limit that it has spent.

    It writes lines, not a bar, since it may run on a worker and will usually stop short of 100%.
    """
    started = printed = time.monotonic()

    def report(share: float) -> None:
        nonlocal printed
        now = time.monotonic()
        # Soon at first, and then at most one line per minute.
        if now - printed >= min(max(_LONG_TASK_SECONDS, printed - started), _SECONDS_A_LINE):
            printed = now
            line = f"{title}: {share:.0%} of the most work allowed, after {now - started:.0f} s"
            distributed.print(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {line}", file=sys.stderr)

    return report


class _Lines:
    """A line for each tenth of the work, and at least one a minute while tasks end."""

    def __init__(self, title: str, total: int, delay: float) -> None:
        self.title, self.total, self.delay = title, total, delay
        self.done = self.tenths = 0
        self.started = self.printed = time.monotonic()

    def advance(self) -> None:
        self.done += 1
        now, tenths = time.monotonic(), 10 * self.done // self.total
        due = tenths > self.tenths or now - self.printed > _SECONDS_A_LINE
        if due and now - self.started >= self.delay:
            self.tenths, self.printed = tenths, now
            print(
                f"{time.strftime('%Y-%m-%d %H:%M:%S')} {self.title}: "
                f"{100 * self.done // self.total}% ({self.done} of {self.total} tasks) "
                f"after {now - self.started:.0f} s",
                file=sys.stderr,
                flush=True,
            )
