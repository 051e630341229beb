"""Starts a Dask cluster on this machine, or joins one."""

from __future__ import annotations

import asyncio
import logging
import signal
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from typing import Any, TypeVar
from uuid import uuid4

from streampipe import __version__
from streampipe.component.context import log
from streampipe.errors import ConfigError, StreampipeError
from streampipe.transport.endpoints import LOOPBACK, endpoint_text, host_and_port

T = TypeVar("T")

_CONNECT_SECONDS = 10
# For a call that raises, as a flaky mount or broker makes it.
_RETRIES = 2
_LOCAL_SETTINGS = {
    # Dask has malloc return each freed array to the kernel, which costs a page fault a page.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
}


def scheduler_address(given: str) -> str:
    protocol, _, endpoint = given.rpartition("://")
    try:
        if protocol not in ("", "tcp", "tls"):
            raise ValueError("its protocol must be tcp:// or tls://")
        return f"{protocol or 'tcp'}://{endpoint_text(*host_and_port(endpoint.removesuffix('/')))}"
    except ValueError as error:
        raise ConfigError(f"--scheduler: {error}") from None


@asynccontextmanager
async def connected(cluster: int | str) -> AsyncIterator[Pool]:
    """So many new local workers, or those of the scheduler at an address."""
    try:
        import dask
        import distributed
    except ImportError:
        raise StreampipeError(
            "a cluster run needs Dask: install streampipe with its [cluster] extra"
        ) from None
    library: Any = distributed
    # What matters of a failure comes back as an exception, and Dask's log would bury it.
    logging.getLogger("distributed").handlers = [logging.NullHandler()]
    logging.getLogger("distributed").propagate = False
    async with AsyncExitStack() as stack:
        if isinstance(cluster, str):
            yield Pool(await _join(library, cluster, stack))
            return
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
        # In-process workers and wildcard hosts would probe a public address to find their own.
        local = library.LocalCluster(
            n_workers=cluster,
            threads_per_worker=1,
            processes=True,
            host=LOOPBACK,
            protocol="tcp://",
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=f"{LOOPBACK}:0",
            asynchronous=True,
            silence_logs=logging.CRITICAL + 1,
            preload=[__name__],
        )
        await stack.enter_async_context(local)
        client = library.Client(local, asynchronous=True)
        yield Pool(await stack.enter_async_context(client))


def dask_setup(worker: Any) -> None:
    """Dask calls this in each local worker. Ctrl-C reaches them too, but is for the driver."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class Pool:
    """Runs calls on the workers. Dask places them, and repeats those whose worker dies."""

    def __init__(self, client: Any) -> None:
        self._client = client
        # Results wait on the workers, so that the driver holds only a few however many there are.
        self._fetching = asyncio.Semaphore(2)

    async def slots(self) -> int:
        """How many calls can run at once. It waits for a worker if there is none."""
        waited = 0
        while not (threads := await self._threads()):
            await asyncio.sleep(0.1)
            if (waited := waited + 1) == 50:
                log.warning("the scheduler has no workers. Waiting for one.")
        return threads

    async def call(self, function: Callable[[Any], T], argument: object, label: str) -> T:
        import distributed

        library: Any = distributed
        key = f"streampipe-{uuid4().hex}"
        with self._while_connected():
            future = self._client.submit(function, argument, key=key, retries=_RETRIES)
        try:
            with self._while_connected():
                await library.wait(future)
                async with self._fetching:
                    result: T = await future
                    return result
        except library.KilledWorker:
            raise StreampipeError(
                f"{label}: every worker that ran it died, possibly from running out of memory"
            ) from None
        finally:
            future.release()

    async def _threads(self) -> int:
        with self._while_connected():
            return int(sum((await self._client.nthreads()).values()))

    @contextmanager
    def _while_connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a Dask future's CancelledError, unlike asyncio's, is one
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise StreampipeError("the connection to the Dask scheduler was lost") from error


async def _join(library: Any, address: str, stack: AsyncExitStack) -> Any:
    try:
        client = library.Client(address, asynchronous=True, timeout=_CONNECT_SECONDS)
        await stack.enter_async_context(client)
        await _check_installed(client)
    except (OSError, TypeError) as error:
        cause = str(error.__cause__ or error).rpartition("] ")[2]  # what follows [Errno 111]
        raise StreampipeError(f"cannot reach a Dask scheduler at {address}: {cause}") from error
    return client


async def _check_installed(client: Any) -> None:
    def release() -> str:  # nested, so that it is sent whole and needs no import to arrive
        try:
            return str(__import__("streampipe").__version__)
        except ImportError:
            return "none"

    found = {"the scheduler": await client.run_on_scheduler(release)}
    found |= {f"the worker {name}": each for name, each in (await client.run(release)).items()}
    for where, version in found.items():
        if version != __version__:
            raise StreampipeError(f"{where} needs streampipe {__version__}, and has {version}")
