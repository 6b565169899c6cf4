# Rscript peers.R FILE TOOL HYPOTHESIS: the likelihood ratio of each data set in FILE, then data sets a second.
arguments <- commandArgs(trailingOnly = TRUE)
tool <- arguments[2]
hypothesis <- arguments[3]
suppressMessages(library(tool, character.only = TRUE))
table <- read.csv(arguments[1])
table$group <- factor(table$group)

by_nlme <- function(d) {
  pattern <- if (hypothesis == "ar1") corAR1(form = ~ occasion | subject) else corCompSymm(form = ~ 1 | subject)
  weights <- if (hypothesis != "equal_covariance") varIdent(form = ~ 1 | group)
  null <- gls(value ~ group, d, pattern, weights, method = "ML")
  apart <- sapply(split(d, d$group), function(part) logLik(gls(value ~ 1, part, pattern, method = "ML")))
  2 * (sum(apart) - as.numeric(logLik(null)))
}

by_lavaan <- function(d) {
  wide <- reshape(d, direction = "wide", idvar = c("set", "group", "subject"), timevar = "occasion", sep = "")
  columns <- grep("^value", names(wide), value = TRUE)
  pairs <- combn(columns, 2)
  fit <- function(tied) {
    label <- function(name) {
      each <- if (name %in% tied) rep(name, nlevels(d$group)) else paste0(name, levels(d$group))
      paste0("c(", paste(each, collapse = ","), ")*")
    }
    model <- c(paste0(columns, "~", label("m"), "1"), paste0(columns, "~~", label("v"), columns),
               paste0(pairs[1, ], "~~", label("c"), pairs[2, ]))
    # With n <= p the sample covariance is singular, which only the casewise likelihood accepts.
    as.numeric(logLik(suppressWarnings(lavaan(model, wide, group = "group", missing = "ml", h1 = FALSE,
                                              baseline = FALSE, se = "none", test = "none"))))
  }
  2 * (fit(NULL) - fit(if (hypothesis == "equal_covariance") c("v", "c") else "v"))
}

ratio <- if (tool == "nlme") by_nlme else by_lavaan
sets <- split(table, table$set)
attempt <- function(d) tryCatch(ratio(d), error = function(e) NaN)
invisible(attempt(sets[[1]]))
seconds <- system.time(w <- sapply(sets, attempt))[["elapsed"]]
cat(format(c(w, length(sets) / seconds), digits = 12), sep = "\n")
