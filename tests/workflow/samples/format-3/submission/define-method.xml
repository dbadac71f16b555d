<!-- Fingerprint: 58d451e63d97f77f8b029c841fbf12091aa61b628d4fd8a72b93b238afcfd0fe -->
<!-- Paste this among the MethodDef elements of define.xml, and give its OID as the MethodOID
     of the score's ItemRef. -->
<MethodDef xmlns="http://www.cdisc.org/ns/odm/v1.3" OID="MT.SCORE.58d451e63d97"
           Name="Surrogate endpoint 58d451e63d97" Type="Computation">
  <Description>
    <TranslatedText xml:lang="en">Fingerprint: 58d451e63d97f77f8b029c841fbf12091aa61b628d4fd8a72b93b238afcfd0fe
Written by treesurr. The fingerprint does not cover edits to this code.
Surrogate endpoint for years (years): point table of 1 item with 4 cuts behind 1 gate.
Verdict: The data do not say whether this endpoint can be trusted.
The score is on the scale of the chance of being alive at the horizon, 4 years, from what is known by the landmark, 1 years.
It is fitted to compare arms, and is not one subject's prognosis.
Each item gives the points of one band. The score is worked out from their total.
Gates are asked first, in order: a yes fixes the score and nothing more is needed, and an unknown answer gives no score. Past the gates, a subject who lacks any of these values gets no score.
An event on the landmark itself counts, a later one does not, and a later time counts as the landmark. Follow-up that ends on the landmark is long enough; if it ends earlier without an event, the answer is unknown.

Columns read:
  died: text, coded here as no = 0, yes = 1; at the time in years, yes (1) for an event, and no (0) for censoring
  s1: a number
  years: years (years); a number; time to the event or to censoring, needed only up to the landmark, 1 years

If died by 1 years is yes: Score = 0
Otherwise: Score = 0.1598
+ 0.0486 × total points
but no less than 0 and no more than 1
Points for s1: 0 if ≤ -1; 4 if &gt; -1 and ≤ 0.1; 7 if &gt; 0.1 and ≤ 0.7; 10 if &gt; 0.7 and ≤ 1.7; 14 if &gt; 1.7.</TranslatedText>
  </Description>
  <FormalExpression Context="SAS">
/*
   Fingerprint: 58d451e63d97f77f8b029c841fbf12091aa61b628d4fd8a72b93b238afcfd0fe
   Written by treesurr. The fingerprint does not cover edits to this code.
   Surrogate endpoint for years (years): point table of 1 item with 4 cuts behind 1 gate.
   Verdict: The data do not say whether this endpoint can be trusted.
   The score is on the scale of the chance of being alive at the horizon, 4 years, from what is
       known by the landmark, 1 years.
   It is fitted to compare arms, and is not one subject's prognosis.
   Each item gives the points of one band. The score is worked out from their total.
   Gates are asked first, in order: a yes fixes the score and nothing more is needed, and an
       unknown answer gives no score. Past the gates, a subject who lacks any of these values
       gets no score.
   An event on the landmark itself counts, a later one does not, and a later time counts as the
       landmark. Follow-up that ends on the landmark is long enough; if it ends earlier without
       an event, the answer is unknown.

   Columns read:
     died: text, coded here as no = 0, yes = 1; at the time in years, yes (1) for an event, and
       no (0) for censoring
     s1: a number
     years: years (years); a number; time to the event or to censoring, needed only up to the
       landmark, 1 years

   Copies the data set trial to scored, and sets the column score.
   An unknown level or a negative time counts as missing and writes an ERROR to the log.
   Above, &lt;U+hhhh&gt; stands for the Unicode character of that number, where SAS might misread
   the character itself: &lt;U+0026&gt; is an ampersand, and &lt;U+0025&gt; a percent sign.
   treesurr does not run SAS: check this step on test_cases.csv. This file is UTF-8.
*/

data scored;
  set trial;
  length score 8;
  /* An error here means that a column is absent. */
  if 0 then set trial(keep = died s1 years);
  /* An error here means that a column of numbers is stored as text. */
  array _numbers {*} score s1 years;

  length _text $ 32767;
  drop _text _c_died _c_years _c_cut_died _c_points_s1 _c_total_points _c_sum;

  _text = cats(died);
  _text = lowcase(compbl(_text));
  if missing(died) then _c_died = .;
  else if _text in ('#n/a' '.' 'n/a' 'na' 'nan' 'null') then _c_died = .;
  else if _text = 'no' then _c_died = 0;
  else if _text = 'n' then _c_died = 0;
  else if _text = 'false' then _c_died = 0;
  else if _text = '0' then _c_died = 0;
  else if _text = 'yes' then _c_died = 1;
  else if _text = 'y' then _c_died = 1;
  else if _text = 'true' then _c_died = 1;
  else if _text = '1' then _c_died = 1;
  else do;
    _c_died = .;
    put 'ERROR: Unknown level in row ' _n_ died=;
    _error_ = 1;
  end;

  _c_years = years;
  if not missing(years) and years &lt; 0 then do;
    _c_years = .;
    put 'ERROR: Negative value in row ' _n_ years=;
    _error_ = 1;
  end;

  if missing(_c_years) then _c_cut_died = .;
  else if _c_years &lt;= 1 then do;
    if missing(_c_died) then _c_cut_died = .;
    else if _c_died = 1 then do;
      _c_cut_died = 1;  /* an event by the landmark */
    end;
    else do;
      if missing(_c_years) then _c_cut_died = .;
      else if _c_years &lt; 1 then do;
        _c_cut_died = .;  /* censored before the landmark */
      end;
      else do;
        _c_cut_died = 0;  /* censored on the landmark */
      end;
    end;
  end;
  else do;
    _c_cut_died = 0;  /* followed past the landmark */
  end;
  if missing(s1) then _c_points_s1 = .;
  else if s1 &lt;= 0.1 then do;
    if missing(s1) then _c_points_s1 = .;
    else if s1 &lt;= -1 then do;
      _c_points_s1 = 0;  /* band 1 */
    end;
    else do;
      _c_points_s1 = 4;  /* band 2 */
    end;
  end;
  else do;
    if missing(s1) then _c_points_s1 = .;
    else if s1 &lt;= 0.7 then do;
      _c_points_s1 = 7;  /* band 3 */
    end;
    else do;
      if missing(s1) then _c_points_s1 = .;
      else if s1 &lt;= 1.7 then do;
        _c_points_s1 = 10;  /* band 4 */
      end;
      else do;
        _c_points_s1 = 14;  /* band 5 */
      end;
    end;
  end;
  if missing(_c_points_s1) then _c_total_points = .;
  else _c_total_points = _c_points_s1;
  if missing(_c_total_points) then _c_sum = .;
  else _c_sum = 0.1598
    + 0.0486 * _c_total_points;
  if missing(_c_cut_died) then score = .;
  else if _c_cut_died = 1 then do;
    score = 0;  /* gate 1 */
  end;
  else do;
    if missing(_c_sum) then score = .;
    else if _c_sum &lt; 0 then do;
      score = 0;  /* lower limit */
    end;
    else do;
      if missing(_c_sum) then score = .;
      else if _c_sum &lt;= 1 then do;
        score = _c_sum;
      end;
      else do;
        score = 1;  /* upper limit */
      end;
    end;
  end;
run;
  </FormalExpression>
  <FormalExpression Context="R">
# Fingerprint: 58d451e63d97f77f8b029c841fbf12091aa61b628d4fd8a72b93b238afcfd0fe
# Written by treesurr. The fingerprint does not cover edits to this code.
# Surrogate endpoint for years (years): point table of 1 item with 4 cuts behind 1 gate.
# Verdict: The data do not say whether this endpoint can be trusted.
# The score is on the scale of the chance of being alive at the horizon, 4 years, from what is
#     known by the landmark, 1 years.
# It is fitted to compare arms, and is not one subject's prognosis.
# Each item gives the points of one band. The score is worked out from their total.
# Gates are asked first, in order: a yes fixes the score and nothing more is needed, and an
#     unknown answer gives no score. Past the gates, a subject who lacks any of these values
#     gets no score.
# An event on the landmark itself counts, a later one does not, and a later time counts as the
#     landmark. Follow-up that ends on the landmark is long enough; if it ends earlier without
#     an event, the answer is unknown.
#
# Columns read:
#   died: text, coded here as no = 0, yes = 1; at the time in years, yes (1) for an event, and
#     no (0) for censoring
#   s1: a number
#   years: years (years); a number; time to the event or to censoring, needed only up to the
#     landmark, 1 years
#
# score(data) takes a data frame and returns a numeric vector, with a score or NA for each row.
# An absent column, an unknown level or a value that is not a number stops it with an error.

score &lt;- function(data) {
  stopifnot(is.data.frame(data))

  utf8 &lt;- function(text) {
    unmarked &lt;- Encoding(text) == "unknown" &amp; validUTF8(text)
    if (any(unmarked)) Encoding(text)[unmarked] &lt;- "UTF-8"
    enc2utf8(text)
  }
  # No stray spaces and no capitals. Unlike tolower(), this is the same in every locale.
  fold &lt;- function(text) {
    text &lt;- trimws(gsub("[\\s\\p{Z}]+", " ", utf8(text), perl = TRUE))
    chartr(paste(LETTERS, collapse = ""), paste(letters, collapse = ""), text)
  }
  column &lt;- function(name) {
    found &lt;- which(utf8(names(data)) == name)
    if (length(found) == 0) found &lt;- which(fold(names(data)) == fold(name))
    if (length(found) != 1) {
      stop("The data need exactly one column \"", name, "\". ",
           "read.csv() keeps names as they are with check.names = FALSE.", call. = FALSE)
    }
    data[[found]]
  }
  as_text &lt;- function(cells) {
    text &lt;- fold(as.character(cells))
    if (is.numeric(cells)) {
      whole &lt;- which(cells == round(cells))
      text[whole] &lt;- sprintf("%.0f", as.numeric(cells[whole]) + 0)
    }
    replace(text, text %in% c("", "#n/a", ".", "n/a", "na", "nan", "null"), NA)
  }
  refuse &lt;- function(name, bad, problem) {
    if (any(bad)) {
      row &lt;- which(bad)[1]
      stop("Column \"", name, "\" has \"", as.character(column(name)[row]), "\" in row ", row,
           ", which is not ", problem, ".", call. = FALSE)
    }
  }
  read_number &lt;- function(name, signed = TRUE) {
    cells &lt;- column(name)
    if (!is.numeric(cells) &amp;&amp; !is.logical(cells)) {
      cells &lt;- as_text(cells)  # of a factor this takes the labels, not the internal codes
      plain &lt;- grepl("^[+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)(e[+-]?[0-9]+)?$", cells)
      refuse(name, !is.na(cells) &amp; !plain, "a number")
    }
    values &lt;- as.numeric(cells)
    refuse(name, is.infinite(values), "finite")
    refuse(name, !signed &amp; !is.na(values) &amp; values &lt; 0, "zero or more")
    replace(values, is.na(values), NA)
  }
  read_code &lt;- function(name, levels) {
    text &lt;- as_text(column(name))
    codes &lt;- rep(as.numeric(names(levels)), lengths(levels))[match(text, unlist(levels))]
    refuse(name, !is.na(text) &amp; is.na(codes), "one of its levels")
    codes
  }

  # The rule.
  x_died &lt;- read_code("died", list(
    "0" = c("no", "n", "false", "0"),
    "1" = c("yes", "y", "true", "1")
  ))
  x_s1 &lt;- read_number("s1")
  x_years &lt;- read_number("years", signed = FALSE)
  x_cut_died &lt;- ifelse(x_years &lt;= 1,
    ifelse(x_died == 1,
      1,  # an event by the landmark
      ifelse(x_years &lt; 1,
        NA,  # censored before the landmark
        0  # censored on the landmark
      )
    ),
    0  # followed past the landmark
  )
  x_points_s1 &lt;- ifelse(x_s1 &lt;= 0.1,
    ifelse(x_s1 &lt;= -1,
      0,  # band 1
      4  # band 2
    ),
    ifelse(x_s1 &lt;= 0.7,
      7,  # band 3
      ifelse(x_s1 &lt;= 1.7,
        10,  # band 4
        14  # band 5
      )
    )
  )
  x_total_points &lt;- (
    x_points_s1
  )
  x_sum &lt;- (
    0.1598
    + 0.0486 * x_total_points
  )
  value &lt;- ifelse(x_cut_died == 1,
    0,  # gate 1
    ifelse(x_sum &lt; 0,
      0,  # lower limit
      ifelse(x_sum &lt;= 1,
        x_sum,
        1  # upper limit
      )
    )
  )
  rep_len(as.numeric(value), nrow(data))
}
  </FormalExpression>
</MethodDef>
