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
