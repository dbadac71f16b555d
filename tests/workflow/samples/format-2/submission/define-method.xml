<!-- Fingerprint: efbdbc633302022dff9e0c7c41c0c261bf129d5aa3b61a5f655783aa35ed8261 -->
<!-- Paste this among the MethodDef elements of define.xml, and give its OID as the MethodOID
     of the score's ItemRef. -->
<MethodDef xmlns="http://www.cdisc.org/ns/odm/v1.3" OID="MT.SCORE.efbdbc633302"
           Name="Surrogate endpoint efbdbc633302" Type="Computation">
  <Description>
    <TranslatedText xml:lang="en">Fingerprint: efbdbc633302022dff9e0c7c41c0c261bf129d5aa3b61a5f655783aa35ed8261
Written by treesurr. The fingerprint does not cover edits to this code.
Surrogate endpoint for y: tree of depth 2 with 4 leaves behind 1 gate.
Gates are asked first, in order: a yes fixes the score and nothing more is needed, and an unknown answer gives no score. Past the gates, a subject who lacks a value asked for on their own path gets no score.

Columns read:
  rescued: text, coded here as no = 0, yes = 1
  s1: Marker (µg/L); a number
  pain: text, coded here as none = 0, mild = 1, severe = 2

Gate 1: the score is 7.636 if rescued is yes.
Leaf 1: the score is 4.74 if Marker ≤ 0.4 µg/L.
Leaf 2: the score is 9.423 if 0.4 &lt; Marker ≤ 1.5 µg/L.
Leaf 3: the score is 10.467 if Marker &gt; 1.5 µg/L and pain is none or mild.
Leaf 4: the score is 14.348 if Marker &gt; 1.5 µg/L and pain is severe.</TranslatedText>
  </Description>
  <FormalExpression Context="SAS">
/*
   Fingerprint: efbdbc633302022dff9e0c7c41c0c261bf129d5aa3b61a5f655783aa35ed8261
   Written by treesurr. The fingerprint does not cover edits to this code.
   Surrogate endpoint for y: tree of depth 2 with 4 leaves behind 1 gate.
   Gates are asked first, in order: a yes fixes the score and nothing more is needed, and an
       unknown answer gives no score. Past the gates, a subject who lacks a value asked for on
       their own path gets no score.

   Columns read:
     rescued: text, coded here as no = 0, yes = 1
     s1: Marker (&lt;U+00B5&gt;g/L); a number
     pain: text, coded here as none = 0, mild = 1, severe = 2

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
  if 0 then set trial(keep = rescued s1 pain);
  /* An error here means that a column of numbers is stored as text. */
  array _numbers {*} score s1;

  length _text $ 32767;
  drop _text _c_rescued _c_pain;

  _text = cats(rescued);
  _text = lowcase(compbl(_text));
  if missing(rescued) then _c_rescued = .;
  else if _text in ('#n/a' '.' 'n/a' 'na' 'nan' 'null') then _c_rescued = .;
  else if _text = 'no' then _c_rescued = 0;
  else if _text = 'n' then _c_rescued = 0;
  else if _text = 'false' then _c_rescued = 0;
  else if _text = '0' then _c_rescued = 0;
  else if _text = 'yes' then _c_rescued = 1;
  else if _text = 'y' then _c_rescued = 1;
  else if _text = 'true' then _c_rescued = 1;
  else if _text = '1' then _c_rescued = 1;
  else do;
    _c_rescued = .;
    put 'ERROR: Unknown level in row ' _n_ rescued=;
    _error_ = 1;
  end;

  _text = cats(pain);
  _text = lowcase(compbl(_text));
  if missing(pain) then _c_pain = .;
  else if _text in ('#n/a' '.' 'n/a' 'na' 'nan' 'null') then _c_pain = .;
  else if _text = 'none' then _c_pain = 0;
  else if _text = 'mild' then _c_pain = 1;
  else if _text = 'severe' then _c_pain = 2;
  else do;
    _c_pain = .;
    put 'ERROR: Unknown level in row ' _n_ pain=;
    _error_ = 1;
  end;

  if missing(_c_rescued) then score = .;
  else if _c_rescued = 1 then do;
    score = 7.636;  /* gate 1 */
  end;
  else do;
    if missing(s1) then score = .;
    else if s1 &lt;= 1.5 then do;
      if missing(s1) then score = .;
      else if s1 &lt;= 0.4 then do;
        score = 4.74;  /* leaf 1 */
      end;
      else do;
        score = 9.423;  /* leaf 2 */
      end;
    end;
    else do;
      if missing(_c_pain) then score = .;
      else if _c_pain &lt;= 1 then do;
        score = 10.467;  /* leaf 3 */
      end;
      else do;
        score = 14.348;  /* leaf 4 */
      end;
    end;
  end;
run;
  </FormalExpression>
  <FormalExpression Context="R">
# Fingerprint: efbdbc633302022dff9e0c7c41c0c261bf129d5aa3b61a5f655783aa35ed8261
# Written by treesurr. The fingerprint does not cover edits to this code.
# Surrogate endpoint for y: tree of depth 2 with 4 leaves behind 1 gate.
# Gates are asked first, in order: a yes fixes the score and nothing more is needed, and an
#     unknown answer gives no score. Past the gates, a subject who lacks a value asked for on
#     their own path gets no score.
#
# Columns read:
#   rescued: text, coded here as no = 0, yes = 1
#   s1: Marker (&lt;U+00B5&gt;g/L); a number
#   pain: text, coded here as none = 0, mild = 1, severe = 2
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
  x_rescued &lt;- read_code("rescued", list(
    "0" = c("no", "n", "false", "0"),
    "1" = c("yes", "y", "true", "1")
  ))
  x_s1 &lt;- read_number("s1")
  x_pain &lt;- read_code("pain", list(
    "0" = c("none"),
    "1" = c("mild"),
    "2" = c("severe")
  ))
  value &lt;- ifelse(x_rescued == 1,
    7.636,  # gate 1
    ifelse(x_s1 &lt;= 1.5,
      ifelse(x_s1 &lt;= 0.4,
        4.74,  # leaf 1
        9.423  # leaf 2
      ),
      ifelse(x_pain &lt;= 1,
        10.467,  # leaf 3
        14.348  # leaf 4
      )
    )
  )
  rep_len(as.numeric(value), nrow(data))
}
  </FormalExpression>
</MethodDef>
