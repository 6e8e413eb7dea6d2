"""Maps for people and planners, drawn from the clouds that hang on keyframes."""
