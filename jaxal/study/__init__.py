"""From a validated study to cells, chunks and results on disk."""
