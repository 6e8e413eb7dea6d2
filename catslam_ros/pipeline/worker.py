"""An object in a process of its own. GTSAM holds the interpreter lock, so a thread would not do."""

import gc
import logging
import multiprocessing
import signal
from collections.abc import Callable
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any

from catslam_ros.errors import CatslamError
from catslam_ros.threads import use_one_thread


class Worker:
    """A proxy for an object that lives in a child process. Calls block until it answers."""

    def __init__(self, make: Callable[..., Any], *arguments: Any) -> None:
        context = multiprocessing.get_context("spawn")  # A fork would copy DDS's threads' locks.
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, make, arguments))
        self._process.start()
        theirs.close()
        self._answer()

    def call(self, method: str, *arguments: Any) -> Any:
        self._pipe.send((method, arguments))
        return self._answer()

    def close(self) -> None:
        """The object is closed too, as it is if this process dies."""
        self._pipe.close()
        self._process.join()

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


def _serve(pipe: Connection, make: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # It ends with the pipe, once its work is saved.
    use_one_thread()
    logging.basicConfig(handlers=[_PipeLog(pipe)], format="%(message)s", force=True)
    try:
        target = make(*arguments)
    except CatslamError as error:
        pipe.send(error)
        return
    gc.freeze()  # As in a node.
    try:
        pipe.send(None)
        while True:
            method, arguments = pipe.recv()
            try:
                pipe.send(getattr(target, method)(*arguments))
            except CatslamError as error:
                pipe.send(error)
    except (EOFError, ConnectionError):
        try:
            target.close()
        except CatslamError as error:
            logging.basicConfig(force=True)  # Nobody reads the pipe any more.
            logging.error("%s", error)
