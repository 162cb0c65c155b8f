"""The Flower layer. What both sides share is here, and the rest in node/ and server/."""
