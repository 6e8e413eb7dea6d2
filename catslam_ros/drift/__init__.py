"""The drift model: could odometry have drifted from here to there?"""
