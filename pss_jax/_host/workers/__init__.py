"""Make real calls: in this thread, in processes of our own, or on what the user brings."""
