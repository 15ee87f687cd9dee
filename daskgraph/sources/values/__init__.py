"""What an array's values mean: which are missing, how they are packed, and their units."""
