"""Better designs: the same clusters and people used better, or fewer of them."""
