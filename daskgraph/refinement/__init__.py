"""Let each factor sharpen the others: weigh the data by them, and learn it again."""
