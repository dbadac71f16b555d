$heading
--
-- For SQLite, DuckDB and PostgreSQL. Returns the table with a last column named $result.
-- A value that is not a finite number, or not one of the levels listed, counts as missing.
-- "e0" makes a number floating-point, as it is in treesurr.

SELECT
  t.*,
  (
    SELECT CAST(
      $rule
    AS DOUBLE PRECISION)
    FROM (
      -- Each column as a number, or as the code of its level; NULL if it is neither.
      SELECT
        $values
      FROM (
        -- Each column as text. A number is also taken under two names that differ only in case.
        -- SQLite, whose text would round it, and DuckDB read the first. PostgreSQL, which cannot
        -- cast a boolean to floating point, reads the second.
        SELECT
          $cells
      ) AS cells
    ) AS v
  ) AS $result
FROM $table AS t;
