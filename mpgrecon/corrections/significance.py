"""How sure the readings must be, before a term may overrule the file."""

SURE = 6.0  # standard errors
HARMLESS = 0.1  # of the noise: a smaller error is left alone
LARGE_MISMATCH = 0.015  # between the flat and the air, which the user should hear of
MUCH = 0.1  # of the object's line integrals
