"""The five published variants."""
