"""Files of what a user holds, and of the groups that assets belong to."""
