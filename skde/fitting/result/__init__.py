"""What `fit` returns: its numbers, bands and intervals, its report and its plot."""
