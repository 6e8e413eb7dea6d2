# CAT-SLAM exactly as in Maddern, Milford and Wyeth (2012), with the urban column of its Table 2.
# The paper learns about 6,000 words from the same kind of place first:
#
#   catslam train INPUT --clustering sequential --words 6000 --out own.catwords
#   catslam run INPUT --config config/published.yaml --set words.vocabulary=own.catwords --out out
/**:
  ros__parameters:
    detector:
      as_published: true
      particles: 1000
      new_place: mean_field
      miss_probability: 0.61
      translation_sigma_m: 0.05
      rotation_sigma_rad: 0.05
      radius_m: 2.5
