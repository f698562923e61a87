"""Step 5: tables, cautions, text and storage, in the caller's rows and units."""
