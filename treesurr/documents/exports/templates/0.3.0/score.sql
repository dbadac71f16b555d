$heading
--
-- For SQLite, DuckDB and PostgreSQL. Returns the table with a last column named $result.
-- What is not a finite number or one of the levels listed, or is a negative time, counts as missing.
-- "e0" makes a number floating-point, as it is in treesurr.

SELECT
  t.*,
  (
    SELECT CAST(
      $rule
    AS DOUBLE PRECISION)
    FROM (
      $rows
    ) AS v
  ) AS $result
FROM $table AS t;
