"""Learn an atlas from training subjects, name it, and match it to another."""
