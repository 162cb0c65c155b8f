"""An ordinary PyTorch app. The two lines marked "private" are all that flwr-mvu adds."""
