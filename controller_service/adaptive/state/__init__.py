"""The learner for plants whose whole state is read without delay."""
