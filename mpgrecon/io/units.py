"""Units of length, as files spell them."""

MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("inch", "inches"), 25.4),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
}


def millimetres_per(unit: str) -> float | None:
    """The length of a lower-case unit, singular or plural; None for an unknown one."""
    return MILLIMETRES.get(unit) or MILLIMETRES.get(unit.removesuffix("s"))
