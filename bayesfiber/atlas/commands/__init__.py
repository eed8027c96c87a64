"""``segment`` and the ``atlas`` commands."""
