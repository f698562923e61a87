"""What the model of some rows expects of later ones: for effects, and for the level column."""
