"""CAT-SLAM with one of our refinements left out, to show what each is worth."""

import numpy as np

from catslam_ros.recognition.catslam import CatSlam


class WithoutGuidedRedraws(CatSlam):
    def _guides(self, _query):
        return np.zeros(0, int)


class WithoutCrossing(CatSlam):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._uses_links = False


class WithoutLookAlikeCap(CatSlam):
    def _capped_odds(self, _query, inside, _row):
        return self._log_odds(inside), None


WITHOUT = {
    "guided_redraws": WithoutGuidedRedraws,
    "crossing": WithoutCrossing,
    "look_alikes": WithoutLookAlikeCap,
}
