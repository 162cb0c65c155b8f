"""What a server may ask for: a unit's vector, its bound, and the estimate from a noisy sum."""
