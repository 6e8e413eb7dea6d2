# A Segway rigged like the one that recorded the New College data.
/**:
  ros__parameters:
    ros:
      cameras:
        - ladybug/camera_0
        - ladybug/camera_1
        - ladybug/camera_2
        - ladybug/camera_3
        - ladybug/camera_4
      stereo: stereo
      scans: [laser_left/scan, laser_right/scan]
      wheels: true
      base_frame: base_link
    odometry:
      source: stereo  # The lasers are not level, so they cannot steer.
    # x, y, z in metres, then roll, pitch, yaw in degrees. Measure your own.
    static_tf:
      # New College's: each laser sweeps a vertical plane, and its beam at angle 0 points sideways.
      laser_left: [-0.03, 0.27, 0.495, 90.0, 0.0, 90.0]
      laser_right: [-0.03, -0.27, 0.495, 90.0, 0.0, -90.0]
      # Estimates, not New College's calibration.
      bumblebee_link: [0.2, 0.06, 1.0, 0.0, 13.0, 0.0]
      ladybug_link: [0.0, 0.0, 1.4, 0.0, 0.0, 0.0]
