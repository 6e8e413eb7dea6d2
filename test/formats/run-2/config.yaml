seed: 0
backend: graph
localize: false
mask_images: []
depth_unit_m: 0.0
keyframes:
  spacing_m: 0.5
  turn_deg: 12.0
words:
  features: 250
  vocabulary: ''
odometry:
  source: external
  translation_noise_m: 0.05
  rotation_noise_deg: 0.3
detector:
  method: catslam
  weighting: combined
  model: auto
  particles: 1000
  as_published: false
  likelihood: chow_liu
  new_place: sampled
  miss_probability: 0.9
  translation_sigma_m: 0.0
  rotation_sigma_rad: 0.0
  radius_m: 0.0
verifier:
  max_distance_m: 5.0
landmarks:
  particles: 80
mapping:
  cell_m: 0.1
  headroom_m: 1.8
  label_model: ''
bumblebee:
  guid: ''
  calibration: ''
  colour: false
  swap: false
  full_size: false
ladybug:
  guid: ''
  calibration: ''
  colour: false
  rate_hz: 2.0
  layout: raw
mirror:
  camera: ''
  centre_px: []
  radii_px: []
  elevations_deg:
  - -45.0
  - 15.0
  forward_deg: 0.0
  clockwise: false
static_tf:
  bumblebee_link: []
  ladybug_link: []
  laser_left: []
  laser_right: []
  mirror_link: []
ros:
  autostart: true
  cameras:
  - camera
  stereo: ''
  depth: ''
  mounts: []
  scans: []
  clouds: []
  odometry_topic: odom
  wheels: false
  base_frame: ''
  map_frame: map
  transform_tolerance_s: 0.3
  map_file: ''
  lossless: false
