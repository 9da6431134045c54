"""A user's statistic: calling it, differentiating it, naming its entries, and evaluating it at refits."""
