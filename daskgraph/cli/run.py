"""Run one command, and turn whatever happens into a report and an exit code."""

import json
import logging
import os
import sys
from collections.abc import Sequence
from typing import Any

from daskgraph.cli.arguments import UsageError, build_parser, settle_variables
from daskgraph.cli.cluster import ClusterError
from daskgraph.cli.commands import fill
from daskgraph.cli.log import Log, logger
from daskgraph.cli.signals import Stopped, exit_now, stopping_on_signals
from daskgraph.cli.wording import in_flags
from daskgraph.errors import DaskGraphError, StorageError

# The first that fits: the name in --json, and the exit code.
_FAILURES: list[tuple[type[Exception], str, int]] = [
    (MemoryError, "memory", 5),
    (ClusterError, "cluster", 4),
    (StorageError, "storage", 3),
    (DaskGraphError, "input", 2),
    (Exception, "internal", 1),
]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or else in `sys.argv`, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    log, resumes = Log(), False

    def fail(kind: str, code: int, message: str, bug: bool = False) -> int:
        logger.error("%s", message, exc_info=bug)
        if "--json" in words:
            error = {"kind": kind, "exit_code": code, "message": log.clean(message)}
            _print_json({"error": error, "warnings": log.warnings})
        return code

    with log.open():
        try:
            with stopping_on_signals():
                args = _parse(words or ["--help"])
                resumes = bool(getattr(args, "checkpoint", None)) or args.command is fill
                log.secrets = args.storage_options
                logger.setLevel(logging.WARNING if args.quiet else logging.INFO)
                report = args.command(args)
        except Stopped as stopped:
            advice = "Run the same command to resume." if resumes else "There is no checkpoint."
            exit_now(fail("stopped", stopped.exit_code, f"{stopped} {advice}"))
        except Exception as error:
            kind, code = next((k, c) for base, k, c in _FAILURES if isinstance(error, base))
            return fail(kind, code, _explain(error), bug=kind == "internal")
    if args.json:
        _print_json(report.facts | {"warnings": log.warnings})
    elif report.text:
        _print(report.text)
    return 0


def _parse(words: list[str]) -> Any:
    args, unknown = build_parser().parse_known_args(words)
    if unknown:
        # Only the first is named: what follows a mistyped flag may be a secret.
        word, command = unknown[0].partition("=")[0], args.command.__name__
        raise UsageError(f"{word!r} is not understood here. See 'daskgraph {command} --help'.")
    if "sources" in args:
        settle_variables(args)
    return args


def _explain(error: Exception) -> str:
    if isinstance(error, UsageError):
        return str(error)
    if isinstance(error, DaskGraphError):
        return in_flags(str(error))
    if isinstance(error, MemoryError):
        return f"Out of memory ({error}). Lower --memory-limit or --cores, or ask for more memory."
    return f"daskgraph failed ({type(error).__name__}: {error}). Please report this, with the log."


def _print_json(facts: dict[str, Any]) -> None:
    # JSON has no NaN or infinity, so they become null.
    finite = json.loads(json.dumps(facts, default=str), parse_constant=lambda _: None)
    _print(json.dumps(finite, indent=2))


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
