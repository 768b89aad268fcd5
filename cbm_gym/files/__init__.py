"""Reading and writing instances, and the networks, matrices and logs that they are made from."""
