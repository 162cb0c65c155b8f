"""Keys, members and masks of a secure sum. docs/proofs.md has the protocol and its proof."""
