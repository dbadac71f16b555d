-- Fingerprint: e16e6d10dad789def247c30dbab6a1ea215dae3a35c3a9435d94114662029f9d
-- Written by treesurr. The fingerprint does not cover edits to this code.
-- Surrogate endpoint for y: tree of depth 2 with 4 leaves.
-- A subject who lacks a value asked for on their own path gets no score.
--
-- Columns read:
--   s1: Marker (µg/L); a number
--   pain: text, coded here as none = 0, mild = 1, severe = 2
--
-- For SQLite and DuckDB. Returns the table with a last column named score.
-- A value that is not a finite number, or not one of the levels listed, counts as missing.
-- "e0" makes a number floating-point, as it is in treesurr.

SELECT
  t.*,
  CASE WHEN (t."s1" BETWEEN CAST(-1e308 AS DOUBLE) AND CAST(1e308 AS DOUBLE)) IS NOT TRUE THEN NULL
  WHEN CAST(t."s1" AS DOUBLE) <= 1.5e0 THEN
    CASE WHEN (t."s1" BETWEEN CAST(-1e308 AS DOUBLE) AND CAST(1e308 AS DOUBLE)) IS NOT TRUE THEN NULL
    WHEN CAST(t."s1" AS DOUBLE) <= 0.37e0 THEN
      4.334e0  -- leaf 1
    ELSE
      9.336e0  -- leaf 2
    END
  ELSE
    CASE WHEN LOWER(TRIM(CAST(t."pain" AS TEXT))) IN ('none', 'mild') THEN
      10.566e0  -- leaf 3
    WHEN LOWER(TRIM(CAST(t."pain" AS TEXT))) IN ('severe') THEN
      14.631e0  -- leaf 4
    END
  END
  AS score
FROM "trial" AS t;
