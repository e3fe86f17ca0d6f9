"""From a problem and its values to a fitted model, under each likelihood."""
