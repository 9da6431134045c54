"""The search behind `most_influential`: which rows or groups to remove, to move a quantity past a target."""
