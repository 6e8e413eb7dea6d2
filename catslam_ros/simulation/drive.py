"""One journey of the simulated robot."""

from collections.abc import Iterator
from dataclasses import dataclass

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.camera import Rig
from catslam_ros.records import Frame
from catslam_ros.simulation.world import World


@dataclass(frozen=True, eq=False)
class Drive:
    """Frames are rendered on demand, in any order, and are the same each time."""

    rig: Rig
    stamps_ns: Array
    """The world's clock reads zero at the first of these."""
    truth: Pose
    """`world_from_base` at each stamp."""
    odometry: Pose
    """`odom_from_base` at each stamp, starting from the identity."""
    world: World
    noise_seed: int

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def time_s(self, index: int) -> float:
        """The world's clock at a frame."""
        return float(self.stamps_ns[index] - self.stamps_ns[0]) / 1e9

    def frame(self, index: int) -> Frame:
        index = range(len(self))[index]
        first_seed = self.noise_seed + index * len(self.rig)
        images = tuple(
            self.world.image(camera, self.truth[index], self.time_s(index), noise_seed)
            for noise_seed, camera in enumerate(self.rig, first_seed)
        )
        return Frame(int(self.stamps_ns[index]), images, self.odometry[index].copy())

    def frames(self) -> Iterator[Frame]:
        return map(self.frame, range(len(self)))
