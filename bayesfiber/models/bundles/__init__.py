"""What the multinomial and signature mixtures share."""
