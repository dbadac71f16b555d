/*
$heading

   Copies the data set $table to $output, and sets the column $result.
   An unknown level or a negative time counts as missing and writes an ERROR to the log.
   Above, <U+hhhh> stands for the Unicode character of that number, where SAS might misread
   the character itself: <U+0026> is an ampersand, and <U+0025> a percent sign.
   treesurr does not run SAS: check this step on test_cases.csv.
   This file is UTF-8, whatever the session's encoding. To read it from another program:
     filename scoring "score.sas" encoding="utf-8";
     %include scoring;
*/

data $output;
  set $table;
  length $result 8;
  $checks
  $readings

  $rule
run;
