"""The loops that run a method on a problem inside compiled programs."""
