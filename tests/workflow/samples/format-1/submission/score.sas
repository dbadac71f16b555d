/*
   Fingerprint: e16e6d10dad789def247c30dbab6a1ea215dae3a35c3a9435d94114662029f9d
   Written by treesurr. The fingerprint does not cover edits to this code.
   Surrogate endpoint for y: tree of depth 2 with 4 leaves.
   A subject who lacks a value asked for on their own path gets no score.

   Columns read:
     s1: Marker (<U+00B5>g/L); a number
     pain: text, coded here as none = 0, mild = 1, severe = 2

   Copies the data set trial to scored, and sets the column score.
   An unknown level counts as missing and writes an ERROR to the log.
   treesurr does not run SAS: check this step on test_cases.csv. This file is UTF-8.
*/

data scored;
  set trial;
  length score 8;
  /* An error here means that a column is absent. */
  if 0 then set trial(keep = s1 pain);
  /* An error here means that a column of numbers is stored as text. */
  array _numbers {*} score s1;

  length _text $ 32767;
  drop _text _c_pain;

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

  if missing(s1) then score = .;
  else if s1 <= 1.5 then do;
    if missing(s1) then score = .;
    else if s1 <= 0.37 then do;
      score = 4.334;  /* leaf 1 */
    end;
    else do;
      score = 9.336;  /* leaf 2 */
    end;
  end;
  else do;
    if missing(_c_pain) then score = .;
    else if _c_pain <= 1 then do;
      score = 10.566;  /* leaf 3 */
    end;
    else do;
      score = 14.631;  /* leaf 4 */
    end;
  end;
run;
