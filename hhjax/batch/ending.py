"""Ending the processes of a cluster's job together.

At exit JAX waits a few minutes for all processes and then aborts them, be they at work or waiting for
one that has failed. So the first to fail, or else process 0 once it is done, tells the others.
"""

import itertools
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

import jax
from jax._src.distributed import global_state  # no public channel reaches a process that is computing

_FOREVER_IN_MS = 10**12
_SECONDS_TO_LEAVE = 10
_jobs = itertools.count()


class Ending:
    """Listens for the end of the job, and ends this process if the job has failed."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._key, self._status = say, f"hhjax/end of job {next(_jobs)}", 0
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def reach(self, status: int, complaint: str | None) -> None:
        """Wait for the end. It does not return from a job that fails, whose work cannot be unwound."""
        client, number = global_state.client, global_state.process_id
        if complaint is not None:
            self._status = status
        if client is not None and (complaint is not None or number == 0):
            news = "" if complaint is None else f"Process {number} of the cluster has stopped: {complaint}"
            with suppress(jax.errors.JaxRuntimeError):  # another was first
                client.key_value_set(self._key, news.encode(errors="backslashreplace").decode())
        self._listener.join()

    def _listen(self) -> None:
        client, news = global_state.client, ""
        with suppress(jax.errors.JaxRuntimeError):  # JAX itself reports the loss of process 0
            news = "" if client is None else client.blocking_key_value_get(self._key, _FOREVER_IN_MS)
        if not news:
            return
        # Leaving in order keeps JAX from aborting the others, but would wait for any that has died.
        threading.Timer(_SECONDS_TO_LEAVE, self._exit).start()
        try:
            if not self._status:
                self._say(news)
            sys.stderr.flush()
            jax.distributed.shutdown()
        finally:
            self._exit()

    def _exit(self) -> None:
        os._exit(self._status or 2)
