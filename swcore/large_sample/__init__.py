"""What a wrong working model tends to in a very large trial, without simulation."""
