"""Reading a user's file: from bytes to a grid of cells, to dates and columns, to returns."""
