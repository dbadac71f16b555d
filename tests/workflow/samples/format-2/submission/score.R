# Fingerprint: efbdbc633302022dff9e0c7c41c0c261bf129d5aa3b61a5f655783aa35ed8261
# Written by treesurr. The fingerprint does not cover edits to this code.
# Surrogate endpoint for y: tree of depth 2 with 4 leaves behind 1 gate.
# Gates are asked first, in order: a yes fixes the score and nothing more is needed, and an
#     unknown answer gives no score. Past the gates, a subject who lacks a value asked for on
#     their own path gets no score.
#
# Columns read:
#   rescued: text, coded here as no = 0, yes = 1
#   s1: Marker (<U+00B5>g/L); a number
#   pain: text, coded here as none = 0, mild = 1, severe = 2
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
    replace(text, text %in% c("", "#n/a", ".", "n/a", "na", "nan", "null"), NA)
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
      plain <- grepl("^[+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)(e[+-]?[0-9]+)?$", cells)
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
  x_rescued <- read_code("rescued", list(
    "0" = c("no", "n", "false", "0"),
    "1" = c("yes", "y", "true", "1")
  ))
  x_s1 <- read_number("s1")
  x_pain <- read_code("pain", list(
    "0" = c("none"),
    "1" = c("mild"),
    "2" = c("severe")
  ))
  value <- ifelse(x_rescued == 1,
    7.636,  # gate 1
    ifelse(x_s1 <= 1.5,
      ifelse(x_s1 <= 0.4,
        4.74,  # leaf 1
        9.423  # leaf 2
      ),
      ifelse(x_pain <= 1,
        10.467,  # leaf 3
        14.348  # leaf 4
      )
    )
  )
  rep_len(as.numeric(value), nrow(data))
}
