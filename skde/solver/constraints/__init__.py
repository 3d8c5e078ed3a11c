"""The user's constraints, and the repair of points that break them."""
