"""What a fit found, in the caller's rows and units: tables, cautions, text and storage."""
