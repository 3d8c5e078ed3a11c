"""What is minimized: `Problem`, and the built-in ones by name."""
