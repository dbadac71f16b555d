$heading
--
-- For SQLite and DuckDB. Returns the table with a last column named $result.
-- A value that is not a finite number, or not one of the levels listed, counts as missing.
-- "e0" makes a number floating-point, as it is in treesurr.

SELECT
  t.*,
  $rule
  AS $result
FROM $table AS t;
