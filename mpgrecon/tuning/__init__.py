"""The settings that the data decide: the first image, λ and the penalties."""
