"""The elimination itself, on plain arrays."""
