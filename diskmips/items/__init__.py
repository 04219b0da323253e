"""The words that every layer shares: batches, ids, metadata values and checked vectors."""
