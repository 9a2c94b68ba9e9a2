"""The methods that find the points of a segment of a path."""
