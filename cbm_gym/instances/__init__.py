"""The built-in suite: its files, its environment ids and its reference values."""
