"""An empirical lower bound on epsilon, from the replies of the real mod."""
