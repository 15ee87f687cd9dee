"""Run work where the flags say: in threads, in worker processes here, or on a scheduler."""

import json
import logging
import ssl
import tempfile
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import dask
import distributed
import zarr
from dask.utils import format_bytes
from distributed import Client, KilledWorker, LocalCluster, Security
from distributed.comm import parse_address, parse_host_port

from daskgraph.cli.log import logger
from daskgraph.errors import DaskGraphError, InputError
from daskgraph.runtime.allocation import allocated_cores, allocated_memory
from daskgraph.storage.location import redact

T = TypeVar("T")

_POLL_SECONDS = 0.5
_CONNECT_SECONDS = 10.0  # for one attempt; the scheduler file is read again before the next
_CHECK_WORKERS = (
    "Check that the workers' jobs have left the queue, that they were given this scheduler and a "
    "network interface that reaches it, and what their own logs say. To wait longer, raise --wait."
)


class ClusterError(DaskGraphError):
    """The scheduler or its workers could not be reached, or were lost."""


def compute(args: Namespace, work: Callable[[], T]) -> T:
    joining = args.scheduler or args.scheduler_file
    if not joining and (args.tls_ca_file or args.tls_cert or args.tls_key):
        raise InputError("The --tls flags are for joining a scheduler. Give --scheduler too.")
    if not joining and not args.workers:
        return _in_threads(args.cores or allocated_cores(), work)
    with _joined(args) if joining else _started(args) as client:
        return _supervised(client, work, args.wait)


def _in_threads(cores: int, work: Callable[[], T]) -> T:
    logger.info("Cores: %d. Memory: %s.", cores, format_bytes(allocated_memory()))
    # Zarr decodes in threads of its own, which only an affinity would hold to the allocation.
    decoding = {"threading.max_workers": cores} if cores < dask.system.CPU_COUNT else {}
    with dask.config.set(scheduler="threads", num_workers=cores), zarr.config.set(decoding):
        return work()


@contextmanager
def _started(args: Namespace) -> Iterator[Client]:
    cores, workers = args.cores or allocated_cores(), args.workers
    with (
        tempfile.TemporaryDirectory(prefix="daskgraph-", ignore_cleanup_errors=True) as scratch,
        LocalCluster(
            n_workers=workers,
            threads_per_worker=max(1, cores // workers),
            memory_limit=allocated_memory() // workers,
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
            # Whoever can reach a scheduler can run code as this user.
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def _joined(args: Namespace) -> Iterator[Client]:
    deadline, wanted = time.monotonic() + args.wait, args.workers or 1
    logger.info("Waiting up to %g s for the scheduler and its workers.", args.wait)
    with _connect(args, deadline) as client:
        _report_scheduler(client.scheduler.address)
        while (found := len(_workers(client))) < wanted:
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"After {args.wait:g} s the scheduler has {found} of the {wanted} workers "
                    f"wanted. {_CHECK_WORKERS}"
                )
            time.sleep(_POLL_SECONDS)
        yield client


def _connect(args: Namespace, deadline: float) -> Client:
    security = _security(args)
    while True:
        address = args.scheduler or _address_in(args.scheduler_file)
        problem = f"{args.scheduler_file} names no scheduler"
        if address:
            _check_address(address, security)
            timeout = min(max(deadline - time.monotonic(), 1), _CONNECT_SECONDS)
            try:
                return Client(address, security=security, timeout=timeout)
            except (OSError, RuntimeError) as error:
                problem = f"{redact(address)} does not answer ({error.__cause__ or error})"
        if time.monotonic() > deadline:
            raise ClusterError(
                f"After {args.wait:g} s, {problem}. Check that the scheduler is running, that this "
                "node can reach its host and port (or see its file), and that both sides use the "
                "same TLS authority. To wait longer, raise --wait."
            )
        time.sleep(_POLL_SECONDS)


def _address_in(scheduler_file: str) -> str | None:
    with suppress(OSError, ValueError, KeyError, TypeError):  # it may be half written
        return str(json.loads(Path(scheduler_file).read_text())["address"])
    return None


def _security(args: Namespace) -> Security:
    """Return the TLS settings. Without the flags, those in Dask's configuration apply."""
    files = {
        "tls_ca_file": args.tls_ca_file,
        "tls_client_cert": args.tls_cert,
        "tls_client_key": args.tls_key,
    }
    given = {name: file for name, file in files.items() if file}
    try:
        security = Security(**given)
        context = security.get_connection_args("client")["ssl_context"]
    except (OSError, ssl.SSLError) as error:
        raise InputError(
            f"The TLS files cannot be used ({error}). "
            "Check --tls-ca-file, --tls-cert and --tls-key."
        ) from None
    if given and not context:
        raise InputError("The TLS files are incomplete. Give both --tls-ca-file and --tls-cert.")
    return security


def _check_address(address: str, security: Security) -> None:
    try:
        scheme, place = parse_address(address)
        distributed.comm.registry.get_backend(scheme)
        parse_host_port(place)
    except ValueError:
        raise InputError(
            f"{redact(address)!r} is not a scheduler's address, such as tcp://node12:8786."
        ) from None
    encrypted = scheme in ("tls", "wss")
    if encrypted and not security.get_connection_args("client")["ssl_context"]:
        raise InputError(f"{address} needs certificates. Give --tls-ca-file and --tls-cert.")
    if security.require_encryption and not encrypted:
        raise InputError(f"TLS is asked for, but {address} is not encrypted. Use a tls:// address.")


def _report_scheduler(address: str) -> None:
    logger.info("Joined the scheduler at %s.", address)
    scheme, place = parse_address(address)
    if scheme == "tcp" and not place.startswith(("127.", "localhost:", "[::1]")):
        logger.warning("It does not use TLS, so whoever can reach it can run code as its owner.")


def _workers(client: Client) -> set[str]:
    try:
        return set(client.sync(client.scheduler.ncores, callback_timeout=60))
    except (OSError, AttributeError, RuntimeError):  # a client that gave up has no scheduler
        raise ClusterError(
            "The scheduler is gone. Check its log and its time limit, and start it again."
        ) from None


def _supervised(client: Client, work: Callable[[], T], patience: float) -> T:
    """Do the work while watching the workers, since Dask would wait for lost ones for ever."""
    outcome, known, last_seen = _in_background(work), set[str](), time.monotonic()
    while not futures.wait([outcome], _POLL_SECONDS if known else 0.05).done:
        present = _workers(client)
        for address in sorted(known - present):
            logger.info("The worker %s has left. Its work goes to the others.", address)
        if present != known:
            logger.info("Workers: %d.", len(present))
        known, last_seen = present, time.monotonic() if present else last_seen
        if time.monotonic() - last_seen > patience:
            raise ClusterError(f"There has been no worker for {patience:g} s. {_CHECK_WORKERS}")
    try:
        return outcome.result()
    except KilledWorker as error:
        raise ClusterError(
            f"Worker after worker died while running {error.task}. Check their logs. If they ran "
            "out of memory, lower --memory-limit or give each worker more."
        ) from None
    except (futures.CancelledError, distributed.comm.CommClosedError) as error:
        raise ClusterError(f"The scheduler dropped the work ({error}). Check its log.") from None
    except RuntimeError as error:
        if "deserialization of the task graph" not in str(error):  # Dask gives it no type
            raise
        raise ClusterError(
            f"The scheduler could not load the tasks ({error.__cause__}). Start it and its workers "
            "from the environment that this command runs in."
        ) from None


def _in_background(work: Callable[[], T]) -> futures.Future[T]:
    """Unlike an executor's thread, this one does not keep the process alive."""
    outcome: futures.Future[T] = futures.Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return outcome
