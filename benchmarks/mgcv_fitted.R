# Fits mgcv to each part of data.csv and writes the fitted values.
# Arguments: formula, family.
suppressMessages(library(mgcv))
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv("data.csv", stringsAsFactors = TRUE)
fitted <- lapply(split(data, data$part), function(rows) {
  fit <- if (nrow(rows) >= 200) {
    bam(as.formula(args[1]), data = rows, family = args[2], discrete = nrow(rows) > 20000)
  } else {
    gam(as.formula(args[1]), data = rows, family = args[2], method = "REML")
  }
  as.vector(fitted(fit))
})
write.csv(data.frame(fitted = unsplit(fitted, data$part)), "out.csv", row.names = FALSE)
