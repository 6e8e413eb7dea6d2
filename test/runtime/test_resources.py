import re
from pathlib import Path

import cv2
import numpy as np

from catslam_ros.runtime.resources import release_code


def mapped_kb():
    return int(re.search(r"RssFile:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def test_libraries_give_up_their_pages_and_still_work():
    image = np.arange(64, dtype=np.uint8).reshape(8, 8)
    blurred = cv2.blur(image, (3, 3))
    before_kb = mapped_kb()
    release_code()
    assert mapped_kb() < before_kb / 2
    assert (cv2.blur(image, (3, 3)) == blurred).all()
