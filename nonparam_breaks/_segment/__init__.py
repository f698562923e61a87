"""Step 4: from the evidence in stretches to a list of breaks."""
