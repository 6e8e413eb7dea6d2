"""On two cores and small matrices, the libraries' thread pools cost more than they save."""

import cv2
from threadpoolctl import threadpool_limits


def use_one_thread() -> None:
    cv2.setNumThreads(1)
    threadpool_limits(1)
