/*
$heading

   Copies the data set $table to $output, and sets the column $result.
   An unknown level counts as missing and writes an ERROR to the log.
   treesurr does not run SAS: check this step on test_cases.csv. This file is UTF-8.
*/

data $output;
  set $table;
  length $result 8;
  $checks
  $readings

  $rule
run;
