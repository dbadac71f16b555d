"""Tables become files, with nothing cut and no text turned into a formula."""
