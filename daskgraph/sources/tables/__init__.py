"""Tables: DataFrames, Series, and CSV, TSV and Parquet files."""
