"""SAS, SPSS, Stata, Dataset-JSON and Parquet: files that state their columns' types."""
