"""An object in a process of its own. GTSAM holds the interpreter lock, so a thread would not do."""

import gc
import logging
import multiprocessing
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any, Literal

from setproctitle import setproctitle

from catslam_ros.errors import CatslamError
from catslam_ros.runtime.resources import release_code, release_freed, use_one_thread

TITLE = "catslam_ros graph worker"


class _Host:
    """A child process that holds one object at a time, and ends with its pipe."""

    def __init__(self, method: Literal["fork", "spawn"]) -> None:
        context: Any = multiprocessing.get_context(method)
        self.pipe, theirs = context.Pipe()
        inherited = self.pipe if method == "fork" else None
        self.process = context.Process(target=_host, args=(theirs, inherited))
        self.process.start()
        theirs.close()

    def close(self) -> None:
        self.pipe.close()
        self.process.join()


_forked: list[_Host] = []
"""The forked host, while no worker uses it."""


@contextmanager
def forked_host() -> Iterator[None]:
    """Let workers share the memory of all that is imported by now.

    Enter it before any thread starts, since a fork would copy the locks that they hold.
    """
    gc.freeze()
    _forked.append(host := _Host("fork"))
    try:
        yield
    finally:
        _forked.clear()
        host.close()


class Worker:
    """A proxy for an object that lives in a child process. Calls block until it answers."""

    def __init__(self, make: Callable[..., Any], *arguments: Any) -> None:
        self._is_borrowed = bool(_forked) and _forked[0].process.is_alive()
        self._host = _forked.pop() if self._is_borrowed else _Host("spawn")
        self._pipe = self._host.pipe
        self._is_open = True
        self._pipe.send((make, arguments))
        try:
            self._answer()
        except CatslamError:
            self._release()
            raise

    def call(self, method: str, *arguments: Any) -> Any:
        if not self._is_open:
            raise CatslamError("no map is open; call load_map or reset")
        self._pipe.send((method, arguments))
        return self._answer()

    def close(self) -> None:
        """The object is closed too, as it is if this process dies."""
        if self._is_open:
            with suppress(EOFError, ConnectionError):
                self._pipe.send(None)
                self._answer()
            self._release()

    def _release(self) -> None:
        self._is_open = False
        if self._is_borrowed:
            _forked.append(self._host)
        else:
            self._host.close()

    def _answer(self) -> Any:
        while isinstance(answer := self._pipe.recv(), logging.LogRecord):
            logging.getLogger(answer.name).handle(answer)
        if isinstance(answer, CatslamError):
            raise answer
        return answer


class _PipeLog(QueueHandler):
    """A handler that sends the child's warnings to the parent's log, ahead of its next answer."""

    def __init__(self, pipe: Connection) -> None:
        super().__init__(SimpleQueue())
        self._pipe = pipe

    def enqueue(self, record: logging.LogRecord) -> None:
        self._pipe.send(record)


def _host(pipe: Connection, parent_s_end: Connection | None) -> None:
    if parent_s_end:
        parent_s_end.close()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # It ends with the pipe, once its work is saved.
    setproctitle(TITLE)
    use_one_thread()
    logging.basicConfig(handlers=[_PipeLog(pipe)], format="%(message)s", force=True)
    with suppress(EOFError, ConnectionError):
        while True:
            make, arguments = pipe.recv()
            try:
                target = make(*arguments)
            except CatslamError as error:
                pipe.send(error)
            else:
                gc.freeze()  # As in a node.
                _serve(pipe, target)
                del target
                gc.unfreeze()
                gc.collect()
                pipe.send(None)


def _serve(pipe: Connection, target: Any) -> None:
    """Answers calls until it is sent None or the pipe breaks, and then closes the object."""
    release_freed()
    release_code()
    try:
        pipe.send(None)
        while call := pipe.recv():
            try:
                pipe.send(getattr(target, call[0])(*call[1]))
            except CatslamError as error:
                pipe.send(error)
    except (EOFError, ConnectionError):
        logging.basicConfig(force=True)  # Nobody reads the pipe any more.
    try:
        target.close()
    except CatslamError as error:
        logging.error("%s", error)
