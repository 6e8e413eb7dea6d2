# The detector's best hypothesis for one keyframe, before any geometric test. It may be false:
# act on LoopClosure.

# The query's stamp, and the base frame.
std_msgs/Header header

KeyframeId query
KeyframeId match

float64 probability
# Natural-log odds, which still rank hypotheses whose probability rounds to 1.
float64 log_odds

# True if the robot faces the other way than it did at the match.
bool reversed
