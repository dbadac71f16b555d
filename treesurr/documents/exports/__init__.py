"""An endpoint as code for the trial's programmers, and cases to test that code with."""
