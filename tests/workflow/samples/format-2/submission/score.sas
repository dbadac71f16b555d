/*
   Fingerprint: efbdbc633302022dff9e0c7c41c0c261bf129d5aa3b61a5f655783aa35ed8261
   Written by treesurr. The fingerprint does not cover edits to this code.
   Surrogate endpoint for y: tree of depth 2 with 4 leaves behind 1 gate.
   Gates are asked first, in order: a yes fixes the score and nothing more is needed, and an
       unknown answer gives no score. Past the gates, a subject who lacks a value asked for on
       their own path gets no score.

   Columns read:
     rescued: text, coded here as no = 0, yes = 1
     s1: Marker (<U+00B5>g/L); a number
     pain: text, coded here as none = 0, mild = 1, severe = 2

   Copies the data set trial to scored, and sets the column score.
   An unknown level or a negative time counts as missing and writes an ERROR to the log.
   Above, <U+hhhh> stands for the Unicode character of that number, where SAS might misread
   the character itself: <U+0026> is an ampersand, and <U+0025> a percent sign.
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
    else if s1 <= 1.5 then do;
      if missing(s1) then score = .;
      else if s1 <= 0.4 then do;
        score = 4.74;  /* leaf 1 */
      end;
      else do;
        score = 9.423;  /* leaf 2 */
      end;
    end;
    else do;
      if missing(_c_pain) then score = .;
      else if _c_pain <= 1 then do;
        score = 10.467;  /* leaf 3 */
      end;
      else do;
        score = 14.348;  /* leaf 4 */
      end;
    end;
  end;
run;
