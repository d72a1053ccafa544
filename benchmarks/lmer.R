# Times lmer's default fit: Rscript lmer.R FILE FORMULA. Prints the seconds, then the estimates.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(lme4))
table <- read.csv(arguments[1])
seconds <- system.time(model <- lmer(as.formula(arguments[2]), table))[["elapsed"]]
cat(seconds, fixef(model), sigma(model), as.data.frame(VarCorr(model))$sdcor, "\n")
