"""The street plans of the outdoor scenarios, and the laps driven round them."""

from dataclasses import dataclass

from catslam_ros.arrays import Array
from catslam_ros.simulation.town import Street, Style, build_town


@dataclass(frozen=True)
class StreetPlan:
    """A street network and its laps.

    Junctions are named by a letter, and a street by the letters at its two ends.
    """

    junctions: dict[str, tuple[float, float]]
    streets: dict[Style, str]
    """Separated by spaces. Streets joined by `=` look alike."""
    tours: tuple[str, ...]
    """The junctions of each lap. The next lap starts where this one ends."""
    road_m: float = 3.0
    lane_m: float = 1.3

    @property
    def laps(self) -> list[list[tuple[float, float]]]:
        return [[self.junctions[name] for name in tour] for tour in self.tours]

    def build(self, seed: int) -> Array:
        streets = [
            Street(self.junctions[name[0]], self.junctions[name[1]], style, alike)
            for style, names in self.streets.items()
            for alike in names.split()
            for name in alike.split("=")
        ]
        return build_town(streets, self.road_m, self.lane_m, seed)


TOWN = StreetPlan(
    junctions={
        "A": (0, 0), "B": (25, 0), "E": (50, 0),
        "D": (0, 26), "C": (25, 26), "F": (50, 26),
    },
    streets={"shops": "AB BC=EF", "terrace": "CD DA", "houses": "BE", "park": "FC"},
    tours=("ABCDA", "ABEFCDA"),
)  # fmt: skip

DEMO = StreetPlan(
    junctions={
        "A": (0, 0), "B": (16, 0), "E": (32, 0),
        "D": (0, 22), "C": (16, 22), "F": (32, 22),
    },
    streets={"shops": "AB BC=EF", "terrace": "CD DA FC", "houses": "BE"},
    tours=("DABCD", "DABEFC", "CBADC", "CFEBCD"),
)  # fmt: skip

CIRCUIT = StreetPlan(
    junctions={"A": (0, 0), "M": (9, 0), "B": (18, 0), "C": (18, 16), "D": (0, 16)},
    streets={"shops": "AB CD", "terrace": "BC DA"},
    tours=("MBCDAM",),
)

CAMPUS = StreetPlan(
    junctions={
        "A": (0, 0), "B": (44, 0), "C": (44, 38), "D": (0, 38),  # the main court
        "E": (78, 0), "F": (122, 0), "G": (122, 38), "H": (78, 38),  # its near twin
        "I": (160, 46), "J": (168, 104), "K": (112, 116), "L": (70, 86),  # the park
        "M": (0, -40), "N": (44, -46), "O": (-42, 38), "P": (-42, 0),  # side courts
    },
    streets={
        "terrace": "AB=EF CD=GH DA FG MN OP",
        "shops": "BC HE AM=DO",
        "park": "GI IJ KL",
        "houses": "JK LH NB PA",
        "bland": "BE",
    },
    tours=(
        "ABCDA", "ABCDOPA", "ADCBNMA", "ABEFGHEBCDA", "ABEFGIJKLHEBA", "APODCBA",
        "AMNBEHLKJIGFEBCDA",
    ),
    road_m=3.2,
    lane_m=1.5,
)  # fmt: skip

SUBURB = StreetPlan(
    junctions={
        "U": (0, 640), "V": (215, 650), "W": (440, 640), "X": (650, 655), "Y": (860, 640),
        "P": (-10, 480), "Q": (210, 480), "R": (430, 490), "S": (650, 480), "T": (870, 480),
        "K": (0, 320), "L": (220, 320), "M": (430, 320), "N": (640, 330), "O": (860, 320),
        "F": (0, 160), "G": (220, 160), "H": (430, 160), "I": (650, 160), "J": (870, 150),
        "A": (10, 0), "B": (220, -10), "C": (430, 0), "D": (640, 0), "E": (860, -10),
    },
    streets={
        "shops": "GH HM HI LG=TO RW",
        "terrace": "ML=RS KF=QL BC IN VU",
        "houses": "FG=CD=RQ MR=EJ=NS NM=DE JI=YX LK CH UP PK XW WV ST JO GB ID QP FA AB",
        "park": "TY ON SX",
        "bland": "VQ",
    },
    tours=(
        "GHMLG", "GHINMLG", "GBCDEJINMLG", "GHMRQLG", "GHINSTYXWVUPKFG", "GBCHMRWVQLKFG",
        "GHIDEJONMLG", "GBCHMLKFG", "GHMRSTONMLG",
    ),
    road_m=5.2,
    lane_m=3.2,
)  # fmt: skip
