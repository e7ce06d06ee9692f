"""The program of a batch relaxation: `python -m aiida_csplattice.jobs.relax`, in a folder with `batch.json`.

This process only supervises. The calculator runs in a child, which is replaced when it dies or hangs, so that one
structure cannot take the others with it. Each result is appended to `results.jsonl` as soon as it is known.
"""

import gc
import json
import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from aiida_csplattice.relax.replay import replay

BATCH_FILE = "batch.json"
TABLE_FILE = "table.json"
RESULTS_FILE = "results.jsonl"

# Loading a model from a cold network disk can take minutes, however quick its force calls are.
_LOADING_SECONDS = 900.0
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
)

_Json = dict[str, Any]


class _Lost(Exception):
    """The child died or stopped answering."""


def main() -> None:
    """Relax the batch in the current folder."""
    batch = json.loads(Path(BATCH_FILE).read_text(encoding="utf-8"))
    results = _replay(batch) if batch["calculator"]["name"] == "table" else _supervise(batch)
    with Path(RESULTS_FILE).open("w", encoding="utf-8") as file:
        last = time.monotonic()
        for result in results:
            now = result.pop("ended", time.monotonic())  # by the child's clock, since this process may read late
            print(json.dumps({**result, "core_seconds": (now - last) * batch["threads"]}), file=file, flush=True)
            last = now


def _replay(batch: _Json) -> Iterator[_Json]:
    rows = json.loads(Path(TABLE_FILE).read_text(encoding="utf-8"))["rows"]
    return ({"label": start["label"], **replay(start, rows)} for start in batch["starts"])


def _supervise(batch: _Json) -> Iterator[_Json]:
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(batch["threads"])))
    waiting = list(batch["starts"])
    while waiting:
        receiver, sender = multiprocessing.Pipe(duplex=False)
        # Forking is safe here: this process has loaded no numerical library and started no thread.
        child = multiprocessing.get_context("fork").Process(target=_work, args=(batch, waiting, sender))
        child.start()
        sender.close()
        loaded = False
        try:
            problem = _receive(receiver, child, max(_LOADING_SECONDS, batch["timeout"]))
            if problem:
                raise _Lost(problem)
            loaded = True
            while waiting:
                result = _receive(receiver, child, batch["timeout"])
                if result:
                    yield {"label": waiting.pop(0)["label"], **result}
        except _Lost as error:
            if loaded:
                yield {"label": waiting.pop(0)["label"], "failure": f"the calculator {error}"}
            while waiting and not loaded:
                yield {"label": waiting.pop(0)["label"], "failure": f"on loading, the calculator {error}"}
        finally:
            _end(child)
            receiver.close()


def _receive(receiver: Connection, child: Any, timeout: float) -> Any:
    # The child's own children may hold the pipe open after its death, so silence is not proof of life.
    deadline = time.monotonic() + timeout
    while not receiver.poll(min(1.0, timeout)) and child.is_alive():
        if time.monotonic() > deadline:
            raise _Lost(f"timed out: no answer in {timeout:g} s")
    with suppress(EOFError):
        if receiver.poll():
            return receiver.recv()
    child.join(timeout=1.0)
    status = child.exitcode or 0
    raise _Lost(f"crashed ({signal.strsignal(-status)})" if status < 0 else f"crashed (exit status {status})")


def _end(child: Any) -> None:
    """End the child and whatever it started."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(child.pid, signal.SIGKILL)
    child.kill()
    child.join()


def _work(batch: _Json, starts: list[_Json], sender: Connection) -> None:
    """Send None once loaded (or else the cause), None after each force call, and a result for each start."""
    os.setpgrp()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # Loading a model makes millions of objects that stay; collecting among them would take a third of its time.
    gc.disable()
    try:
        from aiida_csplattice.relax.calculators import load_calculator, relax_start
        from aiida_csplattice.relax.vibrations.phonons import vibrate_start

        calculator = load_calculator(batch["calculator"])
    except Exception as error:
        traceback.print_exception(error)
        sender.send(f"raised {type(error).__name__}: {error}")
        return
    gc.freeze()
    gc.enable()
    sender.send(None)
    compute = vibrate_start if "vibrations" in batch else relax_start
    for start in starts:
        result = compute(
            start, calculator, batch, on_force_call=lambda: sender.send(None), on_error=traceback.print_exception
        )
        sender.send({**result, "ended": time.monotonic()})


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
        os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main()
