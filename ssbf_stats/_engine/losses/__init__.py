"""What is minimised: least squares, or the deviance of a family."""
