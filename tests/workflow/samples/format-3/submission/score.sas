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
   Above, <U+hhhh> stands for the Unicode character of that number, where SAS might misread
   the character itself: <U+0026> is an ampersand, and <U+0025> a percent sign.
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
  if not missing(years) and years < 0 then do;
    _c_years = .;
    put 'ERROR: Negative value in row ' _n_ years=;
    _error_ = 1;
  end;

  if missing(_c_years) then _c_cut_died = .;
  else if _c_years <= 1 then do;
    if missing(_c_died) then _c_cut_died = .;
    else if _c_died = 1 then do;
      _c_cut_died = 1;  /* an event by the landmark */
    end;
    else do;
      if missing(_c_years) then _c_cut_died = .;
      else if _c_years < 1 then do;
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
  else if s1 <= 0.1 then do;
    if missing(s1) then _c_points_s1 = .;
    else if s1 <= -1 then do;
      _c_points_s1 = 0;  /* band 1 */
    end;
    else do;
      _c_points_s1 = 4;  /* band 2 */
    end;
  end;
  else do;
    if missing(s1) then _c_points_s1 = .;
    else if s1 <= 0.7 then do;
      _c_points_s1 = 7;  /* band 3 */
    end;
    else do;
      if missing(s1) then _c_points_s1 = .;
      else if s1 <= 1.7 then do;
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
    else if _c_sum < 0 then do;
      score = 0;  /* lower limit */
    end;
    else do;
      if missing(_c_sum) then score = .;
      else if _c_sum <= 1 then do;
        score = _c_sum;
      end;
      else do;
        score = 1;  /* upper limit */
      end;
    end;
  end;
run;
