"""From a column of cells to amounts, dates or names."""
