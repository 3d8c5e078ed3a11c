"""The standard strategies that new ones are compared with."""
