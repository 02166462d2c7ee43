"""Steps chained into decoders, and their files."""
