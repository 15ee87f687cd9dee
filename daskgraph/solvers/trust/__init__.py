"""How far a learned graph can be trusted, whichever method found it."""
