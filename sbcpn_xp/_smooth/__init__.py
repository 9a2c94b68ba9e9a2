"""The kinds of smooth term at a point. A new family of losses is a new file here."""
