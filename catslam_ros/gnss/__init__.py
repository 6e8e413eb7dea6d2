"""Where the odometry's path lies on Earth, by a satellite receiver whose noise is learnt."""
