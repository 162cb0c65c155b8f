"""The keys and masks of a secure sum. "Secure sums" in docs/proofs.md has the protocol."""
