"""The log on standard error: what happened and when, and never a secret."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from daskgraph.cli.wording import in_flags
from daskgraph.errors import DaskGraphWarning
from daskgraph.storage.location import conceal

logger = logging.getLogger("daskgraph")


class Log(logging.Formatter):
    """Words each line of the log, and keeps the warnings for --json."""

    def __init__(self) -> None:
        super().__init__(datefmt="%Y-%m-%d %H:%M:%S")
        self.warnings: list[str] = []
        self.secrets: object = None  # strings, in any lists and mappings, to keep out of the log

    def clean(self, text: str) -> str:
        return conceal(text, self.secrets)

    def format(self, record: logging.LogRecord) -> str:
        stamp = "" if sys.stderr.isatty() else f"{self.formatTime(record, self.datefmt)} "
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return self.clean(stamp + level + super().format(record))

    @contextmanager
    def open(self) -> Iterator[None]:
        handler, level = logging.StreamHandler(sys.stderr), logger.level
        handler.setFormatter(self)
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", DaskGraphWarning)
                warnings.showwarning = self._warn
                yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)

    def _warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        self.warnings.append(self.clean(in_flags(str(message))))
        logger.warning("%s", self.warnings[-1])
