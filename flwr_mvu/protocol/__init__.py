"""What a server and a node say to each other, apart from how Flower carries it."""
