"""What goes with a result: its weights, its noise, its flags and its gain."""
