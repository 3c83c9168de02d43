"""The accuracy studies in the docs. Each yields a title, a header and rows."""
