"""From the frames as they were given to a set that is placed, levelled and ready to combine."""
