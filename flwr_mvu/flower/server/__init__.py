"""The server's side in Flower: two strategies that translate its two APIs onto the one driver."""
