"""A small network that refines the default image. MODEL_CARD.md describes it."""
