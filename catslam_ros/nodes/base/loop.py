"""A periodic job on a thread of its own, which no callback of the node can hold up."""

import threading
from collections.abc import Callable


class Loop:
    """A thread that calls `job` every `period_s` or when woken, and `finish` as it ends."""

    def __init__(
        self, job: Callable[[], None], period_s: float, finish: Callable[[], None]
    ) -> None:
        self._job, self._period_s, self._finish = job, period_s, finish
        self._due, self._is_stopping = threading.Event(), False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def wake(self) -> None:
        self._due.set()

    def stop(self) -> None:
        self._is_stopping = True
        self.wake()
        self._thread.join()

    def _run(self) -> None:
        while not self._is_stopping:
            self._job()
            self._due.wait(self._period_s)
            self._due.clear()
        self._finish()
