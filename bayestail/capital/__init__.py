"""From single losses to the total of a year, and its allocation to cells."""
