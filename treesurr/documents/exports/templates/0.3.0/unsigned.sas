$code = $column;
if not missing($column) and $column < 0 then do;
  $code = .;
  put 'ERROR: Negative value in row ' _n_ $column=;
  _error_ = 1;
end;
