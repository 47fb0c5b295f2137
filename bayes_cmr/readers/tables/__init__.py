"""Any file as named columns. Nothing here knows what the columns mean."""
