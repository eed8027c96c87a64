"""How far one person's profiles lie from those of healthy people."""
