# Fingerprint: 58d451e63d97f77f8b029c841fbf12091aa61b628d4fd8a72b93b238afcfd0fe
# Written by treesurr. The fingerprint does not cover edits to this code.
# Surrogate endpoint for years (years): point table of 1 item with 4 cuts behind 1 gate.
# Verdict: The data do not say whether this endpoint can be trusted.
# The score is on the scale of the chance of being alive at the horizon, 4 years, from what is
#     known by the landmark, 1 years.
# It is fitted to compare arms, and is not one subject's prognosis.
# Each item gives the points of one band. The score is worked out from their total.
# Gates are asked first, in order: a yes fixes the score and nothing more is needed, and an
#     unknown answer gives no score. Past the gates, a subject who lacks any of these values
#     gets no score.
# An event on the landmark itself counts, a later one does not, and a later time counts as the
#     landmark. Follow-up that ends on the landmark is long enough; if it ends earlier without
#     an event, the answer is unknown.
#
# Columns read:
#   died: text, coded here as no = 0, yes = 1; at the time in years, yes (1) for an event, and
#     no (0) for censoring
#   s1: a number
#   years: years (years); a number; time to the event or to censoring, needed only up to the
#     landmark, 1 years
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
  x_died <- read_code("died", list(
    "0" = c("no", "n", "false", "0"),
    "1" = c("yes", "y", "true", "1")
  ))
  x_s1 <- read_number("s1")
  x_years <- read_number("years", signed = FALSE)
  x_cut_died <- ifelse(x_years <= 1,
    ifelse(x_died == 1,
      1,  # an event by the landmark
      ifelse(x_years < 1,
        NA,  # censored before the landmark
        0  # censored on the landmark
      )
    ),
    0  # followed past the landmark
  )
  x_points_s1 <- ifelse(x_s1 <= 0.1,
    ifelse(x_s1 <= -1,
      0,  # band 1
      4  # band 2
    ),
    ifelse(x_s1 <= 0.7,
      7,  # band 3
      ifelse(x_s1 <= 1.7,
        10,  # band 4
        14  # band 5
      )
    )
  )
  x_total_points <- (
    x_points_s1
  )
  x_sum <- (
    0.1598
    + 0.0486 * x_total_points
  )
  value <- ifelse(x_cut_died == 1,
    0,  # gate 1
    ifelse(x_sum < 0,
      0,  # lower limit
      ifelse(x_sum <= 1,
        x_sum,
        1  # upper limit
      )
    )
  )
  rep_len(as.numeric(value), nrow(data))
}
