"""Every topic's name and quality of service. Names are relative, so a namespace works."""

from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile

from catslam_ros.sensors import topic_names

ODOMETRY = "odom"
VISUAL_ODOMETRY = "visual_odom"
FUSED_ODOMETRY = "fused_odom"
LOOP_CANDIDATES = "loop_candidates"
LOOP_CLOSURE = "loop_closure"
PARTICLES = "particles"
TRAJECTORY = "trajectory"
RAW_TRAJECTORY = "raw_trajectory"
CLOSURE_MARKERS = "closure_markers"
PANORAMA = "panorama"
POSE = "pose"
CORRECTED_FIX = "corrected_fix"
FROM_LL = "/fromLL"
"""Nav2 calls this name from any namespace."""
LOCALIZATION_STATE = "localization_state"
CLOUD_MAP = "cloud_map"
MAP = "map"
INITIAL_POSE = "initialpose"
TF = "/tf"
TF_STATIC = "/tf_static"
TF_IN_NAMESPACE = ["/tf:=tf", "/tf_static:=tf_static"]
"""The remapping rules with which Nav2 gives each robot a TF tree of its own."""
DIAGNOSTICS = "/diagnostics"
CLOCK = "/clock"

# Hidden topics. A whole keyframe is on DESCRIBED and VERIFIED, and its appearance on WORDS.
TRACKED = "_tracked"
DESCRIBED = "_described"
WORDS = "_words"
DETECTED = "_detected"
VERIFIED = "_verified"
ACKS = "_acks"
POSES = "_poses"
GENERATION = "_generation"
LEVELS_IMAGES = "_levels_images"
MADE = "_made"
TAKEN = "_taken"
KEYFRAME_WANTED = "_keyframe_wanted"
# DDS sends every answer of a service to all its clients, where one's burst overwrites another's
# answer. So each node that asks has a service of its own.
ASK = {name: f"_ask_{name}" for name in ("loop_detector", "loop_verifier", "mapper")}
RECTIFIED_PAIRS = "_rectified_pairs"
MAPPED = "_mapped"
ODOMETRY_COSTS = "_odometry_costs"


SENDERS = {
    TRACKED: "odometry",
    DESCRIBED: "word_quantiser",
    WORDS: "word_quantiser",
    DETECTED: "loop_detector",
    VERIFIED: "loop_verifier",
    ACKS: "pose_graph",
}
"""A parked robot leaves these silent, so it is the lack of a publisher that is reported."""


def image(camera: str) -> str:
    return topic_names.raw_images(camera)


def camera_info(camera: str) -> str:
    return f"{camera}/camera_info"


def latched(depth: int = 1) -> QoSProfile:
    """Reliable, and a late subscriber gets the last `depth` messages."""
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def rectified_pairs(lossless: bool) -> QoSProfile:
    """On a robot, a slow or distant mapper must not hold up the node that sends it pairs."""
    return latched(50) if lossless else QoSProfile(depth=5)


def tracked(lossless: bool) -> QoSProfile:
    """It is not latched, or a word_quantiser that starts again would map the same scans twice."""
    return LOSSLESS if lossless else QoSProfile(depth=200)


CHAIN = latched(200)
CLOSURES = latched(50_000)
LOSSLESS = QoSProfile(history=HistoryPolicy.KEEP_ALL)
