"""Makes a noun agree with its number in a message."""


def format_count(number: float, plural: str, format_spec: str = ",") -> str:
    """Return `number` followed by the noun `plural`, as in "2,048 codes", "0.5 codes" or "1 code".

    `format_spec` formats the number, and the noun is singular if the result is "1". A word that is
    not a plural, such as the unit "relative", is left unchanged.
    """
    number_text = format(number, format_spec)
    if number_text.strip() != "1":
        return f"{number_text} {plural}"
    singular = f"{plural[:-3]}y" if plural.endswith("ies") else plural.removesuffix("s")
    return f"{number_text} {singular}"
