"""The server's way to a sum, without Flower. No node's guarantee rests on any of it."""
