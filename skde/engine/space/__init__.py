"""What is searched, and what has been evaluated there."""
