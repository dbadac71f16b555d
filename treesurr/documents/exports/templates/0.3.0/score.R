$heading
#
# score(data) takes a data frame and returns a numeric vector, with a score or NA for each row.
# An absent column, an unknown level or a value that is not a number stops it with an error.

score <- function(data) {
  stopifnot(is.data.frame(data))

  utf8 <- function(text) {
    unmarked <- Encoding(text) == "unknown" & validUTF8(text)
    if (any(unmarked)) Encoding(text)[unmarked] <- "UTF-8"
    enc2utf8(text)
  }
  # No stray spaces and no capitals. Unlike tolower(), this is the same in every locale.
  fold <- function(text) {
    text <- trimws(gsub("[\\s\\p{Z}]+", " ", utf8(text), perl = TRUE))
    chartr(paste(LETTERS, collapse = ""), paste(letters, collapse = ""), text)
  }
  column <- function(name) {
    found <- which(utf8(names(data)) == name)
    if (length(found) == 0) found <- which(fold(names(data)) == fold(name))
    if (length(found) != 1) {
      stop("The data need exactly one column \"", name, "\". ",
           "read.csv() keeps names as they are with check.names = FALSE.", call. = FALSE)
    }
    data[[found]]
  }
  as_text <- function(cells) {
    text <- fold(as.character(cells))
    if (is.numeric(cells)) {
      whole <- which(cells == round(cells))
      text[whole] <- sprintf("%.0f", as.numeric(cells[whole]) + 0)
    }
    replace(text, text %in% $missing_words, NA)
  }
  refuse <- function(name, bad, problem) {
    if (any(bad)) {
      row <- which(bad)[1]
      stop("Column \"", name, "\" has \"", as.character(column(name)[row]), "\" in row ", row,
           ", which is not ", problem, ".", call. = FALSE)
    }
  }
  read_number <- function(name, signed = TRUE) {
    cells <- column(name)
    if (!is.numeric(cells) && !is.logical(cells)) {
      cells <- as_text(cells)  # of a factor this takes the labels, not the internal codes
      plain <- grepl("^[+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)(e[+-]?[0-9]+)?$$", cells)
      refuse(name, !is.na(cells) & !plain, "a number")
    }
    values <- as.numeric(cells)
    refuse(name, is.infinite(values), "finite")
    refuse(name, !signed & !is.na(values) & values < 0, "zero or more")
    replace(values, is.na(values), NA)
  }
  read_code <- function(name, levels) {
    text <- as_text(column(name))
    codes <- rep(as.numeric(names(levels)), lengths(levels))[match(text, unlist(levels))]
    refuse(name, !is.na(text) & is.na(codes), "one of its levels")
    codes
  }

  # The rule.
  $readings
  $rule
  rep_len(as.numeric(value), nrow(data))
}
