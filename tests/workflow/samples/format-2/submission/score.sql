-- Fingerprint: efbdbc633302022dff9e0c7c41c0c261bf129d5aa3b61a5f655783aa35ed8261
-- Written by treesurr. The fingerprint does not cover edits to this code.
-- Surrogate endpoint for y: tree of depth 2 with 4 leaves behind 1 gate.
-- Gates are asked first, in order: a yes fixes the score and nothing more is needed, and an
--     unknown answer gives no score. Past the gates, a subject who lacks a value asked for on
--     their own path gets no score.
--
-- Columns read:
--   rescued: text, coded here as no = 0, yes = 1
--   s1: Marker (µg/L); a number
--   pain: text, coded here as none = 0, mild = 1, severe = 2
--
-- For SQLite, DuckDB and PostgreSQL. Returns the table with a last column named score.
-- What is not a finite number or one of the levels listed, or is a negative time, counts as missing.
-- "e0" makes a number floating-point, as it is in treesurr.

SELECT
  t.*,
  (
    SELECT CAST(
      CASE
        WHEN v."rescued" = 1e0
          THEN 7.636e0  -- gate 1
        WHEN v."rescued" <> 1e0 AND v."s1" <= 1.5e0 AND v."s1" <= 0.4e0
          THEN 4.74e0  -- leaf 1
        WHEN v."rescued" <> 1e0 AND v."s1" <= 1.5e0 AND v."s1" > 0.4e0
          THEN 9.423e0  -- leaf 2
        WHEN v."rescued" <> 1e0 AND v."s1" > 1.5e0 AND v."pain" <= 1e0
          THEN 10.467e0  -- leaf 3
        WHEN v."rescued" <> 1e0 AND v."s1" > 1.5e0 AND v."pain" > 1e0
          THEN 14.348e0  -- leaf 4
      END
    AS DOUBLE PRECISION)
    FROM (
      -- Each column as a number, or as the code of its level; NULL if it is neither.
      SELECT
        CAST(CASE
          WHEN text_rescued IN ('no', 'n', 'false', '0') THEN 0
          WHEN text_rescued IN ('yes', 'y', 'true', '1') THEN 1
          WHEN RTRIM(text_rescued, '0') IN ('0.') THEN 0
          WHEN RTRIM(text_rescued, '0') IN ('1.') THEN 1
        END AS DOUBLE PRECISION) AS "rescued",
        CASE
          WHEN text_s1 = 'true' THEN 1
          WHEN text_s1 = 'false' THEN 0
          -- A numeral: one sign, digits around one point, and an exponent.
          WHEN SUBSTR(LTRIM(text_s1, '+-.'), 1, 1) IN ('0', '1', '2', '3', '4', '5', '6', '7', '8', '9')
            AND LENGTH(text_s1) - LENGTH(LTRIM(text_s1, '+-')) <= 1
            AND LENGTH(text_s1) - LENGTH(REPLACE(text_s1, '.', '')) <= 1
            AND RTRIM(LTRIM(LTRIM(text_s1, '+-'), '.0123456789'), '0123456789') IN ('', 'e', 'e+', 'e-')
            AND RTRIM(text_s1, 'e+-') = text_s1
          THEN CASE WHEN CAST(exact_s1 AS DOUBLE PRECISION) BETWEEN -1e308 AND 1e308
            THEN CAST(exact_s1 AS DOUBLE PRECISION) END
        END AS "s1",
        CAST(CASE
          WHEN text_pain IN ('none') THEN 0
          WHEN text_pain IN ('mild') THEN 1
          WHEN text_pain IN ('severe') THEN 2
        END AS DOUBLE PRECISION) AS "pain"
      FROM (
        -- Each column as text. A number is also taken under two names that differ only in case.
        -- SQLite, whose text would round it, and DuckDB read the first. PostgreSQL, which cannot
        -- cast a boolean to floating point, reads the second.
        SELECT
          LOWER(TRIM(CAST(t."rescued" AS TEXT))) AS text_rescued,
          LOWER(TRIM(CAST(t."s1" AS TEXT))) AS text_s1,
          t."s1" AS "EXACT_S1", CAST(t."s1" AS TEXT) AS exact_s1,
          LOWER(TRIM(CAST(t."pain" AS TEXT))) AS text_pain
      ) AS cells
    ) AS v
  ) AS score
FROM "trial" AS t;
