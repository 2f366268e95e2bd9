"""The set of plants that fit the data, and whether one gain holds all of it."""
