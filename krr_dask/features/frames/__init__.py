"""Fitting an encoding to a frame, and taking the frame through it."""
