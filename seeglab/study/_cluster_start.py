"""A Dask client: of processes started on this machine, or of a lab's scheduler."""

import logging
import os
import signal
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
import psutil
from dask.system import cpu_count
from distributed import Client, LocalCluster, WorkerPlugin
from distributed.system import memory_limit

from seeglab import __version__
from seeglab._errors import InputError
from seeglab.io._catalog import Catalog, Patient

WITH_IMAGES = 3 * 2**30  # bytes; the peak of a patient with a CT, an MRI and a head model
RECORDINGS_ONLY = 2**30  # bytes; the libraries, and the stimulations being separated
PATIENCE = 10  # s for a scheduler to answer, and again for it to have a worker
RETRIES = 2  # of a patient whose local worker died
THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


def affordable(patients: Iterable[Patient], cores: int, memory: int) -> int:
    """How many patients can run at once, should the largest come together; at least one."""
    needs = [
        WITH_IMAGES if p.ct or p.mri or p.tissues or p.aseg else RECORDINGS_ONLY for p in patients
    ]
    largest = sorted(needs, reverse=True)[:cores]
    return max(1, sum(sum(largest[: n + 1]) <= memory for n in range(len(largest))))


def local_workers(patients: Iterable[Patient]) -> int:
    """As many as this machine, or its container or batch job, has cores and free memory for."""
    return affordable(patients, cpu_count(), min(memory_limit(), psutil.virtual_memory().available))


class _Local(WorkerPlugin):
    def setup(self, worker: Any) -> None:
        worker.http_server.stop()
        # Ctrl+C reaches the whole process group. A worker that died of it would be restarted.
        signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """Worker processes on the loopback interface, which end with the block or with this process."""
    share = str(max(1, cpu_count() // workers))
    threads = {name: os.environ.get(name, share) for name in THREAD_COUNTS}
    settings = {
        # Dask's eager trimming of the heap suits small tasks, and slows array code.
        "distributed.nanny.pre-spawn-environ": threads | {"MALLOC_TRIM_THRESHOLD_": None},
        "distributed.scheduler.allowed-failures": RETRIES,
        "distributed.scheduler.worker-ttl": None,  # compiled code can keep a worker silent
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
    }
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        stack.enter_context(dask.config.set(settings))
        stack.callback(_restore_environment, dict(os.environ))
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # or it takes port 8787
            memory_limit=0,  # a large patient may use what the others leave
            local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="seeglab-")),
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        # Dask serves HTTP even with no dashboard.
        assert cluster.loop is not None
        cluster.loop.add_callback(cluster.scheduler.http_server.stop)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        client.register_plugin(_Local())
        yield client


@contextmanager
def lab_client(address: str, catalog: Catalog) -> Iterator[Client]:
    """A client of a running scheduler, once its workers are seen to be fit for this catalog."""
    with _quiet():
        try:
            client = Client(address, timeout=PATIENCE, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"{address}: no Dask scheduler answers there ({error}). Expected the address "
                "that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from None
        with client:
            try:
                client.wait_for_workers(1, timeout=PATIENCE)
            except TimeoutError:
                raise InputError(
                    f"{address}: this scheduler has no workers. Start some with `dask worker "
                    f"{address} --nthreads 1`, or wait until its batch jobs have started."
                ) from None
            _check_workers(client, catalog.path.absolute())
            yield client


def _check_workers(client: Client, path: Path) -> None:
    # Nested, so that it travels as code to a worker that may have no seeglab.
    def look(file: str) -> tuple[str | None, bytes | None]:
        try:
            from seeglab import __version__ as version
        except ImportError:
            return None, None
        try:
            with open(file, "rb") as stream:
                return version, stream.read()
        except OSError:
            return version, None

    for worker, seen in client.run(look, str(path), on_error="return").items():
        if isinstance(seen, BaseException):
            raise InputError(f"The worker {worker} cannot run this Python's code: {seen!r}.")
        if problem := wrong_version(seen[0], __version__):
            raise InputError(f"The worker {worker} {problem}")
        if seen[1] is None or seen[1] != path.read_bytes():
            raise InputError(
                f"The worker {worker} {'sees another' if seen[1] else 'cannot see'} {path}. The "
                "study must lie on a file system that every worker has under the same path."
            )


def wrong_version(theirs: str | None, ours: str) -> str:
    """What to say of a worker with another seeglab; nothing if it has the same."""
    has = f"seeglab {theirs}" if theirs else "no seeglab"
    advice = "start the workers from the same environment."
    return "" if theirs == ours else f"has {has}, and this is seeglab {ours}; {advice}"


@contextmanager
def _quiet() -> Iterator[None]:
    """A run says in its own words what became of a worker."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _restore_environment(before: dict[str, str]) -> None:
    """Dask sets its workers' variables in the process that starts them."""
    for name in os.environ.keys() - before.keys():
        del os.environ[name]
    os.environ.update(before)
