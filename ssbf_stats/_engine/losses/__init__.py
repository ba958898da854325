"""What is minimised: least squares, the deviance of a family, or a check loss."""
