"""What each camera and its pipeline put in a file, and what that means."""
