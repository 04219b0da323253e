"""The paper's schemes, whose codes are random hashes."""
