"""Time stamps, zones and sessions. Every time is int64 nanoseconds since 1970."""
