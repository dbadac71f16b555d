-- Fingerprint: 58d451e63d97f77f8b029c841fbf12091aa61b628d4fd8a72b93b238afcfd0fe
-- Written by treesurr. The fingerprint does not cover edits to this code.
-- Surrogate endpoint for years (years): point table of 1 item with 4 cuts behind 1 gate.
-- Verdict: The data do not say whether this endpoint can be trusted.
-- The score is on the scale of the chance of being alive at the horizon, 4 years, from what is
--     known by the landmark, 1 years.
-- It is fitted to compare arms, and is not one subject's prognosis.
-- Each item gives the points of one band. The score is worked out from their total.
-- Gates are asked first, in order: a yes fixes the score and nothing more is needed, and an
--     unknown answer gives no score. Past the gates, a subject who lacks any of these values
--     gets no score.
-- An event on the landmark itself counts, a later one does not, and a later time counts as the
--     landmark. Follow-up that ends on the landmark is long enough; if it ends earlier without
--     an event, the answer is unknown.
--
-- Columns read:
--   died: text, coded here as no = 0, yes = 1; at the time in years, yes (1) for an event, and
--     no (0) for censoring
--   s1: a number
--   years: years (years); a number; time to the event or to censoring, needed only up to the
--     landmark, 1 years
--
-- For SQLite, DuckDB and PostgreSQL. Returns the table with a last column named score.
-- What is not a finite number or one of the levels listed, or is a negative time, counts as missing.
-- "e0" makes a number floating-point, as it is in treesurr.

SELECT
  t.*,
  (
    SELECT CAST(
      CASE
        WHEN v."cut_died" = 1e0
          THEN 0e0  -- gate 1
        WHEN v."cut_died" <> 1e0 AND v."sum" < 0e0
          THEN 0e0  -- lower limit
        WHEN v."cut_died" <> 1e0 AND v."sum" >= 0e0 AND v."sum" <= 1e0
          THEN v."sum"
        WHEN v."cut_died" <> 1e0 AND v."sum" >= 0e0 AND v."sum" > 1e0
          THEN 1e0  -- upper limit
      END
    AS DOUBLE PRECISION)
    FROM (
      SELECT
        v.*,
        CAST(
          0.1598e0
          + 0.0486e0 * v."total_points"
        AS DOUBLE PRECISION) AS "sum"
      FROM (
        SELECT
          v.*,
          CAST(
            v."points_s1"
          AS DOUBLE PRECISION) AS "total_points"
        FROM (
          SELECT
            v.*,
            CAST(
              CASE
                WHEN v."s1" <= 0.1e0 AND v."s1" <= -1e0
                  THEN 0e0  -- band 1
                WHEN v."s1" <= 0.1e0 AND v."s1" > -1e0
                  THEN 4e0  -- band 2
                WHEN v."s1" > 0.1e0 AND v."s1" <= 0.7e0
                  THEN 7e0  -- band 3
                WHEN v."s1" > 0.1e0 AND v."s1" > 0.7e0 AND v."s1" <= 1.7e0
                  THEN 10e0  -- band 4
                WHEN v."s1" > 0.1e0 AND v."s1" > 0.7e0 AND v."s1" > 1.7e0
                  THEN 14e0  -- band 5
              END
            AS DOUBLE PRECISION) AS "points_s1"
          FROM (
            SELECT
              v.*,
              CAST(
                CASE
                  WHEN v."years" <= 1e0 AND v."died" = 1e0
                    THEN 1e0  -- an event by the landmark
                  WHEN v."years" <= 1e0 AND v."died" <> 1e0 AND v."years" < 1e0
                    THEN NULL  -- censored before the landmark
                  WHEN v."years" <= 1e0 AND v."died" <> 1e0 AND v."years" >= 1e0
                    THEN 0e0  -- censored on the landmark
                  WHEN v."years" > 1e0
                    THEN 0e0  -- followed past the landmark
                END
              AS DOUBLE PRECISION) AS "cut_died"
            FROM (
              -- Each column as a number, or as the code of its level; NULL if it is neither.
              SELECT
                CAST(CASE
                  WHEN text_died IN ('no', 'n', 'false', '0') THEN 0
                  WHEN text_died IN ('yes', 'y', 'true', '1') THEN 1
                  WHEN RTRIM(text_died, '0') IN ('0.') THEN 0
                  WHEN RTRIM(text_died, '0') IN ('1.') THEN 1
                END AS DOUBLE PRECISION) AS "died",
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
                CASE
                  WHEN text_years = 'true' THEN 1
                  WHEN text_years = 'false' THEN 0
                  -- A numeral: one sign, digits around one point, and an exponent.
                  WHEN SUBSTR(LTRIM(text_years, '+-.'), 1, 1) IN ('0', '1', '2', '3', '4', '5', '6', '7', '8', '9')
                    AND LENGTH(text_years) - LENGTH(LTRIM(text_years, '+-')) <= 1
                    AND LENGTH(text_years) - LENGTH(REPLACE(text_years, '.', '')) <= 1
                    AND RTRIM(LTRIM(LTRIM(text_years, '+-'), '.0123456789'), '0123456789') IN ('', 'e', 'e+', 'e-')
                    AND RTRIM(text_years, 'e+-') = text_years
                  THEN CASE WHEN CAST(exact_years AS DOUBLE PRECISION) BETWEEN 0 AND 1e308
                    THEN CAST(exact_years AS DOUBLE PRECISION) END
                END AS "years"
              FROM (
                -- Each column as text. A number is also taken under two names that differ only in case.
                -- SQLite, whose text would round it, and DuckDB read the first. PostgreSQL, which cannot
                -- cast a boolean to floating point, reads the second.
                SELECT
                  LOWER(TRIM(CAST(t."died" AS TEXT))) AS text_died,
                  LOWER(TRIM(CAST(t."s1" AS TEXT))) AS text_s1,
                  t."s1" AS "EXACT_S1", CAST(t."s1" AS TEXT) AS exact_s1,
                  LOWER(TRIM(CAST(t."years" AS TEXT))) AS text_years,
                  t."years" AS "EXACT_YEARS", CAST(t."years" AS TEXT) AS exact_years
              ) AS cells
            ) AS v
          ) AS v
        ) AS v
      ) AS v
    ) AS v
  ) AS score
FROM "trial" AS t;
