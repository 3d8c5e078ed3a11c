"""The face in which the caller owns the loop. Its public name is `skde.Optimizer`."""
