# Times glmmTMB's default logistic fit: Rscript glmmtmb.R FILE FORMULA.
# Prints the seconds, then the estimates.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(glmmTMB))
table <- read.csv(arguments[1])
seconds <- system.time(model <- glmmTMB(as.formula(arguments[2]), table, binomial))[["elapsed"]]
cat(seconds, fixef(model)$cond, sapply(VarCorr(model)$cond, attr, "stddev"), "\n")
