"""The models ``"steady"`` and ``"auto"``. Numbers in brackets are docs/forecast-equations.md's."""
