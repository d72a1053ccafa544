# Times mgcv's fit by REML: Rscript mgcv.R FILE FORMULA FAMILY FUNCTION, which is gam or bam.
# Prints the seconds, then the linear predictor of the first 200 rows.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mgcv))
table <- read.csv(arguments[1])
formula <- as.formula(arguments[2])
seconds <- system.time(
  model <- if (arguments[4] == "gam") {
    gam(formula, arguments[3], table, method = "REML")
  } else {
    bam(formula, arguments[3], table, discrete = TRUE)
  }
)[["elapsed"]]
cat(seconds, predict(model, table[1:200, ]), "\n")
