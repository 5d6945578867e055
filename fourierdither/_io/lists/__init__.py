"""Lists of files, and small tables that users write."""
