"""Former modules, until their uses are rewritten."""
