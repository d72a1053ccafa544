# Runs the JAGS model in a folder that measure.py has filled, and leaves the draws there.
# An array is stored as doubles: its rank, its extents, then its values in R's order.
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
chains <- as.integer(arguments[2])
draws <- as.integer(arguments[3])
tune <- as.integer(arguments[4])
seed <- as.integer(arguments[5])
monitored <- strsplit(arguments[6], ",")[[1]]
suppressMessages(library(rjags))
if (!is.na(arguments[7])) {
  for (module in strsplit(arguments[7], ",")[[1]]) load.module(module, quiet = TRUE)
}

read_array <- function(path) {
  stored <- readBin(path, "double", file.size(path) / 8)
  rank <- stored[1]
  values <- stored[-seq_len(1 + rank)]
  values[is.nan(values)] <- NA
  if (rank > 1) array(values, stored[1 + seq_len(rank)]) else values
}
read_folder <- function(folder) {
  sapply(list.files(folder), function(name) read_array(file.path(folder, name)), simplify = FALSE)
}

data <- read_folder("data")
inits <- lapply(seq_len(chains), function(chain) {
  c(read_folder("inits"), list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = 100 * seed + chain))
})
model <- jags.model("model.bug", data, inits, n.chains = chains, n.adapt = 0, quiet = TRUE)
seconds <- system.time({
  adapt(model, tune %/% 2, end.adaptation = TRUE, progress.bar = "none")
  update(model, tune - tune %/% 2, progress.bar = "none")
  samples <- jags.samples(model, monitored, draws, progress.bar = "none")
})[["elapsed"]]

writeBin(seconds, "seconds")
for (name in monitored) {
  extents <- dim(samples[[name]])
  writeBin(as.double(c(length(extents), extents, samples[[name]])), name)
}
