"""The searches that an attempt is made of. Each proposes batches and takes their results."""
