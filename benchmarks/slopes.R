# Rscript slopes.R FILE FORMULA SLOPE: the REML log-likelihood of a random slope by group, and the seconds it took.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(nlme))
table <- read.csv(arguments[1], stringsAsFactors = TRUE)
table <- table[!is.na(table$value), ]
table$a <- as.numeric(table$group == levels(table$group)[1])
table$b <- 1 - table$a
table$a_slope <- table$a * table[[arguments[3]]]
table$b_slope <- table$b * table[[arguments[3]]]
blocks <- pdBlocked(list(pdSymm(~ 0 + a + a_slope), pdSymm(~ 0 + b + b_slope)))
seconds <- system.time(fit <- suppressWarnings(lme(
  as.formula(arguments[2]), table, random = list(subject = blocks), weights = varIdent(form = ~ 1 | group),
  control = lmeControl(returnObject = TRUE)
)))[["elapsed"]]
cat(format(as.numeric(logLik(fit)), digits = 12), seconds)
