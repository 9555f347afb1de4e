"""Makes text from a file safe to print."""

import unicodedata


def sanitise_text(text: str) -> str:
    """Return `text` on one line, with control and formatting characters replaced by escape
    sequences.
    """
    return "".join(
        c.encode("unicode_escape").decode() if unicodedata.category(c) in ("Cc", "Cf", "Cs") else c
        for c in " ".join(text.split())
    )


def quote_text(text: str, max_length: int = 60) -> str:
    """Return `text` sanitised and in quotes for a message, truncated to `max_length` characters."""
    text = text.strip()
    return f"'{sanitise_text(text[:max_length])}{'...' if len(text) > max_length else ''}'"
