"""The stored atlas: build, name, match, segment."""
