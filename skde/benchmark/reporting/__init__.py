"""Pictures, and the report that is written to a folder."""
