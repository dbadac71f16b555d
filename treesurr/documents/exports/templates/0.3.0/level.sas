$text = cats($column);
$text = lowcase(compbl($text));
if missing($column) then $code = $blank;
else if $text in ($missing_words) then $code = $blank;
$levels
else do;
  $code = .;
  put 'ERROR: Unknown level in row ' _n_ $column=;
  _error_ = 1;
end;
