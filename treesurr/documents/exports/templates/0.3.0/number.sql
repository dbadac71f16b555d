CASE
  WHEN $text = 'true' THEN 1
  WHEN $text = 'false' THEN 0
  -- A numeral: one sign, digits around one point, and an exponent.
  WHEN SUBSTR(LTRIM($text, '+-.'), 1, 1) IN ('0', '1', '2', '3', '4', '5', '6', '7', '8', '9')
    AND LENGTH($text) - LENGTH(LTRIM($text, '+-')) <= 1
    AND LENGTH($text) - LENGTH(REPLACE($text, '.', '')) <= 1
    AND RTRIM(LTRIM(LTRIM($text, '+-'), '.0123456789'), '0123456789') IN ('', 'e', 'e+', 'e-')
    AND RTRIM($text, 'e+-') = $text
  THEN CASE WHEN CAST($exact AS DOUBLE PRECISION) BETWEEN $least AND 1e308
    THEN CAST($exact AS DOUBLE PRECISION) END
END AS $name
