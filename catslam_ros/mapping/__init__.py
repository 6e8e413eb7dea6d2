"""Maps for people and planners, built from the keyframes' clouds."""
