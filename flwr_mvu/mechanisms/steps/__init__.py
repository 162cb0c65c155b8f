"""What the mechanisms are made of: clip, rotate, sample, channel, pack, randomness."""
