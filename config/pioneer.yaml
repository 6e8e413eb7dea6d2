# A Pioneer with wheel odometry and a laser.
/**:
  ros__parameters:
    ros:
      scans: [scan]
