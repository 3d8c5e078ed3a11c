"""What every store shares: telling one problem from another, and writing and locking files."""
