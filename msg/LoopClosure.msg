# The robot is back at a place where it has been. Also sent, with `withdrawn` set, to take back an
# earlier closure between the same two keyframes.

# The query's stamp, and the base frame.
std_msgs/Header header

# The new keyframe, and the earlier one that shows the same place.
KeyframeId query
KeyframeId match

# The detector's belief before verification. Log odds are natural logs.
float64 probability
float64 log_odds

# True if the robot faces the other way than it did at the match.
bool reversed

# The geometric test that was passed: one of these, or "patches" for a view that was recognised in
# another light and not measured. Later releases may add methods.
string METHOD_TWO_VIEW=two_view
string METHOD_PNP=pnp
string METHOD_STEREO=stereo
string METHOD_ICP=icp
string method

# How many correspondences agreed.
uint32 inliers

# True if `relative_pose` was measured, in metres. If false it is only the identity or a half turn,
# and its covariance is as wide as a place.
bool metric

# The base at the query, in the frame of the base at the match. The covariance is of x, y, z and
# rotations about the match's x, y and z axes.
geometry_msgs/PoseWithCovariance relative_pose

bool withdrawn
